//! The strong components of what some vertices reach, by Tarjan's algorithm.

use super::Graph;
use crate::runtime::{Context, Outcome};
use crate::simd::Tier;

const UNSEEN: u32 = u32::MAX;

/// An edge between two components leads to the one with the lower number.
pub(super) struct Components {
    /// By vertex.
    pub of: Vec<u32>,
    pub members: Tier,
    pub targets: Tier,
}

/// A vertex on the path of the search.
struct Visit {
    vertex: u32,
    /// The position of its next edge.
    edge: u32,
    /// The earliest place on the stack that it reaches.
    lowest: u32,
}

impl Components {
    pub fn new(context: &Context, graph: Graph, seeds: &[u32]) -> Outcome<Self> {
        let vertices = graph.starts.len() - 1;
        let empty = || Tier {
            starts: vec![0],
            values: Vec::new(),
        };
        let mut found = Self {
            of: vec![UNSEEN; vertices],
            members: empty(),
            targets: empty(),
        };
        // A vertex's place on the stack of those that have no component yet.
        let mut places = vec![UNSEEN; vertices];
        let (mut stack, mut path) = (Vec::<u32>::new(), Vec::<Visit>::new());
        let mut linked_from = Vec::new();
        for &seed in seeds {
            let mut entered = Some(seed).filter(|&seed| places[seed as usize] == UNSEEN);
            loop {
                if let Some(vertex) = entered.take() {
                    let (edge, lowest) = (graph.starts[vertex as usize], stack.len() as u32);
                    places[vertex as usize] = lowest;
                    stack.push(vertex);
                    path.push(Visit {
                        vertex,
                        edge,
                        lowest,
                    });
                }
                let Some(visit) = path.last_mut() else { break };
                let end = graph.starts[visit.vertex as usize + 1];
                while visit.edge < end && entered.is_none() {
                    let target = graph.targets[visit.edge as usize];
                    visit.edge += 1;
                    match places[target as usize] {
                        UNSEEN => entered = Some(target),
                        place => visit.lowest = visit.lowest.min(place),
                    }
                }
                if entered.is_some() {
                    continue;
                }
                let (lowest, place) = (visit.lowest, places[visit.vertex as usize]);
                path.pop();
                if lowest == place {
                    context.check_cancelled()?;
                    let members = &stack[place as usize..];
                    // No visit can be lowered to this place.
                    members
                        .iter()
                        .for_each(|&member| places[member as usize] = UNSEEN - 1);
                    found.add(graph, members, &mut linked_from);
                    stack.truncate(place as usize);
                } else if let Some(parent) = path.last_mut() {
                    parent.lowest = parent.lowest.min(lowest);
                }
            }
        }
        Ok(found)
    }

    /// `linked_from` has, by component, the last one that was found to lead to it.
    fn add(&mut self, graph: Graph, members: &[u32], linked_from: &mut Vec<u32>) {
        let component = linked_from.len() as u32;
        linked_from.push(component);
        members
            .iter()
            .for_each(|&member| self.of[member as usize] = component);
        for &target in members.iter().flat_map(|&member| graph.row(member)) {
            let other = self.of[target as usize];
            if std::mem::replace(&mut linked_from[other as usize], component) != component {
                self.targets.values.push(other);
            }
        }
        self.members.values.extend_from_slice(members);
        for tier in [&mut self.members, &mut self.targets] {
            tier.starts.push(tier.values.len() as u32);
        }
    }

    pub fn len(&self) -> usize {
        self.members.starts.len() - 1
    }
}
