//! Finds every range that holds an address, where ranges may overlap.

use super::Positions;

/// A search tree laid out in sorted order: the middle of any slice is its root.
#[derive(Default)]
pub struct Ranges(Vec<Node>);

struct Node {
    first: u128,
    last: u128,
    /// The highest `last` in its subtree.
    reach: u128,
    positions: Positions,
}

fn set_reach(nodes: &mut [Node]) -> u128 {
    let (left, [root, right @ ..]) = nodes.split_at_mut(nodes.len() / 2) else { return 0 };
    root.reach = root.last.max(set_reach(left)).max(set_reach(right));
    root.reach
}

fn find(mut nodes: &[Node], address: u128, found: &mut Positions) {
    while let (left, [root, right @ ..]) = nodes.split_at(nodes.len() / 2)
        && address <= root.reach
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

impl Ranges {
    pub fn new(ranges: Vec<(u128, u128, Positions)>) -> Self {
        let mut nodes: Vec<_> =
            ranges.into_iter().map(|(first, last, positions)| Node { first, last, reach: 0, positions }).collect();
        nodes.sort_unstable_by_key(|node| node.first);
        set_reach(&mut nodes);
        Self(nodes)
    }

    pub fn find(&self, address: u128, found: &mut Positions) {
        find(&self.0, address, found);
    }
}
