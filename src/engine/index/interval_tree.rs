//! Finds every address range that contains an address. The ranges may overlap.

use super::Positions;

/// An interval tree from address ranges to rules. It is stored as a sorted array, in which the middle of each slice is
/// the root of that subtree.
#[derive(Default)]
pub struct IntervalTree(Vec<Node>);

struct Node {
    first: u128,
    last: u128,
    /// The highest `last` in its subtree.
    max_last: u128,
    positions: Positions,
}

fn set_max_last(nodes: &mut [Node]) -> u128 {
    let (left, [root, right @ ..]) = nodes.split_at_mut(nodes.len() / 2) else { return 0 };
    root.max_last = root.last.max(set_max_last(left)).max(set_max_last(right));
    root.max_last
}

fn find(mut nodes: &[Node], address: u128, found: &mut Positions) {
    while let (left, [root, right @ ..]) = nodes.split_at(nodes.len() / 2)
        && address <= root.max_last
    {
        if address < root.first {
            nodes = left;
            continue;
        }
        find(left, address, found);
        if address <= root.last {
            found.extend(&root.positions);
        }
        nodes = right;
    }
}

impl IntervalTree {
    pub fn new(ranges: Vec<(u128, u128, Positions)>) -> Self {
        let mut nodes: Vec<_> =
            ranges.into_iter().map(|(first, last, positions)| Node { first, last, max_last: 0, positions }).collect();
        nodes.sort_unstable_by_key(|node| node.first);
        set_max_last(&mut nodes);
        Self(nodes)
    }

    pub fn find(&self, address: u128, found: &mut Positions) {
        find(&self.0, address, found);
    }
}
