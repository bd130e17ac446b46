//! Decides which findings look honest.
//!
//! A finding is accepted if a trusted client tripped it, or if enough clients did that tripped nothing unrelated. A
//! finding that has been accepted no longer counts against anyone, so the selection repeats until nothing changes.
//! Bots that all try the same list of fields therefore do not vouch for each other. Bots that try only one field cannot
//! be told from honest users, which is why the result is printed and not applied.

use std::collections::{BTreeMap, BTreeSet};

use super::evidence::{ClientRecord, Evidence};
use super::{Finding, pattern};

/// A bound on the repeats, each of which reads every finding.
const MAX_ROUNDS: usize = 8;

/// A finding, and how many clients tripped it.
#[derive(Default)]
pub struct Candidate {
    pub clients: usize,
    /// Those of them that did nothing else wrong.
    pub clean_clients: usize,
    pub trusted_clients: usize,
    pub is_accepted: bool,
}

type Candidates = BTreeMap<Finding, Candidate>;

/// Gives every finding with its verdict. `min_clients` is how many clean clients a finding needs.
pub fn select(mut evidence: Evidence<'_>, min_clients: usize) -> BTreeMap<Finding, Candidate> {
    let candidates = settle(&evidence, min_clients);
    merge_siblings(&mut evidence, &candidates, min_clients);
    settle(&evidence, min_clients)
}

fn settle(evidence: &Evidence<'_>, min_clients: usize) -> Candidates {
    let accepted = |candidates: &Candidates| candidates.values().filter(|candidate| candidate.is_accepted).count();
    let mut candidates = Candidates::new();
    for _ in 0..MAX_ROUNDS {
        let next = count(evidence, &candidates, min_clients);
        if accepted(&std::mem::replace(&mut candidates, next)) == accepted(&candidates) {
            break;
        }
    }
    candidates
}

fn is_accepted(candidates: &Candidates, finding: &Finding) -> bool {
    candidates.get(finding).is_some_and(|candidate| candidate.is_accepted)
}

fn count(evidence: &Evidence<'_>, previous: &Candidates, min_clients: usize) -> Candidates {
    let mut candidates = Candidates::new();
    for client in evidence.clients.values() {
        let findings: BTreeSet<_> = client.requests.iter().flatten().collect();
        let unexplained: Vec<_> = findings.iter().filter(|finding| !is_accepted(previous, finding)).collect();
        for finding in &findings {
            let is_clean = || !client.is_suspect && unexplained.iter().all(|other| are_related(client, finding, other));
            let candidate = candidates.entry((*finding).clone()).or_default();
            candidate.clients += 1;
            candidate.trusted_clients += usize::from(client.is_trusted);
            candidate.clean_clients += usize::from(!client.is_trusted && is_clean());
            candidate.is_accepted = candidate.trusted_clients > 0 || candidate.clean_clients >= min_clients;
        }
    }
    candidates
}

/// Whether one honest activity would explain both findings: they are in the same field, or came in one request.
fn are_related(client: &ClientRecord, a: &Finding, b: &Finding) -> bool {
    let has = |request: &BTreeSet<Finding>, wanted: &Finding| {
        request.iter().any(|finding| finding.path == wanted.path && finding.field == wanted.field)
    };
    a.field == b.field && (a.path == b.path || a.is_in_body())
        || client.requests.iter().any(|request| has(request, a) && has(request, b))
}

/// Where a body's field was tripped on many paths that differ in one segment, each too rarely to be accepted, this
/// gives all of them one path with `*` in that segment.
fn merge_siblings(evidence: &mut Evidence<'_>, candidates: &Candidates, min_paths: usize) {
    let is_leftover = |finding: &Finding| finding.is_in_body() && !is_accepted(candidates, finding);
    let mut paths = BTreeMap::<_, BTreeSet<_>>::new();
    for (finding, _) in
        candidates.iter().filter(|(finding, candidate)| is_leftover(finding) && candidate.clean_clients > 0)
    {
        for pattern in pattern::siblings(&finding.path) {
            paths.entry((pattern, finding.field.clone())).or_default().insert(&finding.path);
        }
    }
    let merge = |finding: Finding| {
        let is_common = |pattern: &String| {
            paths.get(&(pattern.clone(), finding.field.clone())).is_some_and(|paths| paths.len() >= min_paths.max(2))
        };
        let pattern = pattern::siblings(&finding.path).find(is_common).filter(|_| is_leftover(&finding));
        Finding { path: pattern.unwrap_or(finding.path), ..finding }
    };
    for client in evidence.clients.values_mut() {
        let requests = std::mem::take(&mut client.requests);
        client.requests = requests.into_iter().map(|request| request.into_iter().map(merge).collect()).collect();
    }
}
