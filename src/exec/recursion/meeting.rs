//! A search between two given vertices, from both ends.
//!
//! It follows every edge, and ignores the step's conditions. So it finds a way that is no longer than any
//! that the recursion can take. One row then tries that way, and the whole recursion runs only if it is barred.

use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::Result;

use super::codes::Bound;
use super::frame::{Column, Frame};
use super::numbering::Numbering;
use super::output::Emitter;
use super::pass::Runner;
use super::program::{Goal, Register};
use super::table::Table;

enum Verdict {
    /// There are several sources, or several goals.
    DoesNotApply,
    Unreachable,
    /// The vertices of a shortest way, from one of the start to the goal.
    Way(Vec<u32>),
}

/// Emits the first arrival at the goal, if there is one. Returns false if it takes the whole recursion to tell.
pub fn answers(
    bound: &Bound,
    goal: &Goal,
    start: &Runner,
    step: &Runner,
    output: &Emitter,
) -> Result<bool> {
    let edges = step.tables().next().expect("a search follows a join");
    match search(bound, goal, start, edges)? {
        Verdict::DoesNotApply => Ok(false),
        Verdict::Unreachable => Ok(true),
        Verdict::Way(way) => {
            match follow(bound, start, step, goal.wanted.keys[0].register, &way)? {
                Some(row) => output.add(&row).map(|()| true),
                None => Ok(false),
            }
        }
    }
}

/// Takes one row along the vertices of `way`, unless the step bars it.
fn follow(
    bound: &Bound,
    start: &Runner,
    step: &Runner,
    vertex: Register,
    way: &[u32],
) -> Result<Option<Frame>> {
    let (columns, mut row) = (&bound.program.columns, bound.frame(1));
    for (round, next) in way.iter().enumerate() {
        bound.context.check_cancelled()?;
        bound.context.counters.rounds.store(round as u64, Relaxed);
        let mut arrived = None;
        (if round == 0 { start } else { step }).push(0, row, &mut |frame| {
            if let Some(at) = frame
                .get(vertex)
                .codes()
                .iter()
                .position(|own| own == next)
                .filter(|_| arrived.is_none())
            {
                arrived = Some(frame.take(vec![at as u32], columns)?);
            }
            Ok(())
        })?;
        let Some(arrived) = arrived else {
            return Ok(None);
        };
        row = arrived;
    }
    Ok(Some(row))
}

fn search(bound: &Bound, goal: &Goal, start: &Runner, edges: &Table) -> Result<Verdict> {
    let vertex = goal.wanted.keys[0].register;
    let wanted = Table::new(bound, bound.sources.len() - 1, &goal.wanted)?;
    let mut goals = wanted
        .whole()?
        .starts
        .windows(2)
        .zip(0..)
        .filter(|(rows, _)| rows[0] < rows[1])
        .map(|(_, code)| code);
    let end = match (goals.next(), goals.next()) {
        (None, _) => return Ok(Verdict::Unreachable),
        (Some(end), None) => end,
        _ => return Ok(Verdict::DoesNotApply),
    };
    let vertices = bound.codes_of(vertex).map_or(0, |codes| codes.values.len()) as usize + 1;
    let Ok(_lease) = bound.context.lease(16 * vertices) else {
        return Ok(Verdict::DoesNotApply);
    };
    let mut sides = [Side::new(vertices), Side::new(vertices)];
    let (mut sources, mut numbers) = (Numbering::new(bound, &goal.source, false)?, Vec::new());
    start.push(0, bound.frame(1), &mut |frame| {
        if sources.len() <= 1 {
            sources.number(&frame, &mut numbers)?;
            frame
                .get(vertex)
                .codes()
                .iter()
                .for_each(|&seed| _ = sides[0].arrive(seed, seed));
        }
        Ok(())
    })?;
    if sources.len() > 1 {
        return Ok(Verdict::DoesNotApply);
    }
    sides[1].arrive(end, end);
    let (mut middle, mut steps_left) = (
        Some(end).filter(|&end| sides[0].has(end)),
        bound.program.most_rounds.unwrap_or(u64::MAX),
    );
    while middle.is_none() && steps_left > 0 && sides.iter().all(|side| !side.frontier.is_empty()) {
        bound.context.check_cancelled()?;
        middle = advance(&mut sides, edges, goal.target)?;
        steps_left -= 1;
    }
    Ok(middle.map_or(Verdict::Unreachable, |middle| {
        let mut way: Vec<u32> = sides[0].way_back(middle).collect();
        way.reverse();
        way.extend(sides[1].way_back(middle).skip(1));
        Verdict::Way(way)
    }))
}

/// Takes the smaller frontier one step on, and returns a vertex that both sides have reached. Once the
/// edges are sorted, it goes only forwards: to sort them again would cost more than the whole search.
fn advance(
    [forward, backward]: &mut [Side; 2],
    edges: &Table,
    target: usize,
) -> Result<Option<u32>> {
    let goes_back = backward.frontier.len() < forward.frontier.len();
    if let Some(index) = edges.whole_for(forward.frontier.len().min(backward.frontier.len()))? {
        let targets = index.columns[target]
            .as_ref()
            .map_or(&[][..], Column::codes);
        let edges_of = |from: u32| {
            index
                .rows_with(from)
                .map(move |row| (from, targets[row as usize]))
        };
        let mut edges = std::mem::take(&mut forward.frontier)
            .into_iter()
            .flat_map(edges_of);
        return Ok(edges
            .find_map(|(from, to)| (forward.arrive(to, from) && backward.has(to)).then_some(to)));
    }
    let mut ends = [
        0,
        edges.layout.positions[target].expect("a vertex has codes"),
    ];
    let (own, other) = if goes_back {
        (backward, forward)
    } else {
        (forward, backward)
    };
    ends.rotate_left(usize::from(goes_back));
    let (rows, _) = edges.rows_near(ends[0], &std::mem::take(&mut own.frontier))?;
    let mut edges = rows.column(ends[0]).into_iter().zip(rows.column(ends[1]));
    Ok(edges.find_map(|(from, to)| (own.arrive(to, from) && other.has(to)).then_some(to)))
}

/// What has been reached from one end.
struct Side {
    /// By vertex: one more than the vertex that it was reached from, or zero. An end is reached from itself.
    via: Vec<u32>,
    frontier: Vec<u32>,
}

impl Side {
    fn new(vertices: usize) -> Self {
        Self {
            via: vec![0; vertices],
            frontier: Vec::new(),
        }
    }

    fn has(&self, vertex: u32) -> bool {
        self.via[vertex as usize] > 0
    }

    /// Whether it is the first to get there.
    fn arrive(&mut self, vertex: u32, from: u32) -> bool {
        let is_new = !self.has(vertex);
        if is_new {
            self.via[vertex as usize] = from + 1;
            self.frontier.push(vertex);
        }
        is_new
    }

    fn way_back(&self, vertex: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(vertex), |&own| {
            Some(self.via[own as usize] - 1).filter(|&before| before != own)
        })
    }
}
