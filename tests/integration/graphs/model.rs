//! Small graphs, patterns over them, and an enumeration of all their paths.

use fastrand::Rng;
use itertools::Itertools;

pub struct Vertex {
    /// 0 for `p`, and 1 for `q`.
    table: usize,
    id: usize,
    pub tag: usize,
}

struct Edge {
    /// Of `pp`, `pq` and `qp`.
    table: usize,
    ends: [usize; 2],
    weight: usize,
}

pub struct Graph {
    pub vertices: Vec<Vertex>,
    edges: Vec<Edge>,
    pub script: String,
}

/// Labels as they are written, with the tables that have them.
const VERTEX_LABELS: [(&str, [bool; 2]); 8] = [
    ("", [true; 2]),
    ("", [true; 2]),
    ("", [true; 2]),
    (":%", [true; 2]),
    (":p", [true, false]),
    (" IS v & !q", [true, false]),
    (":q", [false, true]),
    (":p|q", [true; 2]),
];
const EDGE_LABELS: [(&str, [bool; 3]); 8] = [
    ("", [true; 3]),
    ("", [true; 3]),
    (":pp", [true, false, false]),
    (":pp", [true, false, false]),
    (" IS across", [false, true, true]),
    (":!(pq|qp)", [true, false, false]),
    (":pp|pq", [true, true, false]),
    (":across&!pq|pp", [true, false, true]),
];

impl Graph {
    /// It has loops, parallel edges, and edges with an end that is NULL or missing.
    pub fn new(rng: &mut Rng) -> Self {
        let sizes = [rng.usize(2..5), 2];
        let ids = (0..2).flat_map(|table| (0..sizes[table]).map(move |id| (table, id)));
        let vertices: Vec<Vertex> = ids
            .zip(0..)
            .map(|((table, id), tag)| Vertex { table, id, tag })
            .collect();
        let (mut script, mut edges) = (Vec::new(), Vec::new());
        let [stored, id_of_q, type_of_ends] = [
            &["", "STORED AS QUADTREE"][..],
            &["BIGINT", "VARCHAR"],
            &["BIGINT", "INT"],
        ]
        .map(|choices| *rng.choice(choices).unwrap());
        let mut create = |name: &str, columns: &str, rows: Vec<String>| {
            script.push(format!(
                "CREATE TABLE {name} {stored} AS SELECT {columns} FROM (VALUES {}) t(a, b, c, d)",
                rows.join(", ")
            ));
        };
        for (table, (name, id)) in [("p", "BIGINT"), ("q", id_of_q)].into_iter().enumerate() {
            let rows = vertices
                .iter()
                .filter(|own| own.table == table)
                .map(|own| format!("({}, {}, 7, 0)", own.id, own.tag));
            create(name, &format!("a::{id} id, b tag, c part"), rows.collect());
        }
        for (table, (name, tables)) in [("pp", [0, 0]), ("pq", [0, 1]), ("qp", [1, 0])]
            .into_iter()
            .enumerate()
        {
            let mut rows = vec![format!(
                "({}, 1, 100)",
                rng.choice(["NULL, 0", "0, 9", "9, 1"]).unwrap()
            )];
            for number in 0..if table == 0 {
                rng.usize(3..7)
            } else {
                rng.usize(1..3)
            } {
                let (ids, weight) = (
                    tables.map(|table| rng.usize(..sizes[table])),
                    rng.usize(..4),
                );
                edges.push(Edge {
                    table,
                    ends: [0, 1].map(|end| tables[end] * sizes[0] + ids[end]),
                    weight,
                });
                rows.push(format!("({}, {}, {weight}, {number})", ids[0], ids[1]));
            }
            create(
                name,
                &format!("a::{type_of_ends} s, b::{type_of_ends} d, c w, t.d id, 7 part"),
                rows,
            );
        }
        let (key, end) = if rng.bool() {
            ("id", "")
        } else {
            ("id, part", ", part")
        };
        script.push(format!(
            "CREATE PROPERTY GRAPH g VERTEX TABLES (p KEY (id) DEFAULT LABEL LABEL v, q KEY ({key}) LABEL q LABEL v) EDGE TABLES (
               pp {} SOURCE KEY (s) REFERENCES p DESTINATION KEY (d) REFERENCES p (id),
               pq KEY (id) SOURCE KEY (s) REFERENCES p DESTINATION KEY (d{end}) REFERENCES q LABEL pq LABEL across,
               qp SOURCE KEY (s) REFERENCES q (id) DESTINATION KEY (d) REFERENCES p LABEL qp LABEL across)",
            rng.choice(["", "KEY (id)"]).unwrap()
        ));
        Self {
            vertices,
            edges,
            script: script.join(";\n"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct VertexTest {
    label: usize,
    /// A tag that it must have, or must not.
    tag: Option<(usize, bool)>,
}

#[derive(Clone, Copy)]
struct EdgeTest {
    label: usize,
    /// Forwards and backwards.
    directions: [bool; 2],
    heaviest: Option<usize>,
}

/// Edges that may be repeated, and the vertex after them.
struct Hop {
    edges: Vec<EdgeTest>,
    /// On the vertex after each edge.
    within: Option<VertexTest>,
    repeats: Option<(usize, Option<usize>)>,
    then: VertexTest,
}

pub struct Pattern {
    pub search: &'static str,
    mode: &'static str,
    first: VertexTest,
    hops: Vec<Hop>,
    /// Whether the last vertex has the variable of the first.
    pub is_ring: bool,
}

#[derive(Clone)]
pub struct Path {
    pub vertices: Vec<usize>,
    edges: Vec<usize>,
    /// By hop: the weights of its first edge.
    pub weights: Vec<Vec<usize>>,
    pub cost: usize,
}

impl VertexTest {
    fn new(rng: &mut Rng) -> Self {
        Self {
            label: rng.usize(..VERTEX_LABELS.len()),
            tag: (rng.u8(..4) == 0).then(|| (rng.usize(..3), rng.bool())),
        }
    }

    fn sql(self, name: &str) -> String {
        let test = self.tag.map(|(tag, is_it)| {
            format!(" WHERE {name}.tag {} {tag}", if is_it { "=" } else { "<>" })
        });
        format!(
            "({name}{}{})",
            VERTEX_LABELS[self.label].0,
            test.unwrap_or_default()
        )
    }

    fn holds(self, vertex: &Vertex) -> bool {
        VERTEX_LABELS[self.label].1[vertex.table]
            && self
                .tag
                .is_none_or(|(tag, is_it)| (vertex.tag == tag) == is_it)
    }
}

impl Pattern {
    pub fn new(rng: &mut Rng) -> Self {
        let search = rng
            .choice([
                "",
                "",
                "ALL",
                "ANY",
                "ANY SHORTEST",
                "ANY SHORTEST",
                "ALL SHORTEST",
                "ANY CHEAPEST",
            ])
            .unwrap();
        let mode = rng.choice(["", "", "WALK", "TRAIL", "ACYCLIC"]).unwrap();
        let may_be_endless = !["", "ALL"].contains(&search) || ["TRAIL", "ACYCLIC"].contains(&mode);
        let hops = (0..rng.choice([1, 1, 1, 2, 2, 3]).unwrap()).map(|_| {
            let (least, more) = (rng.choice([0, 0, 1, 1, 2]).unwrap(), rng.usize(..3));
            let repeats = (rng.u8(..3) > 0).then(|| {
                (
                    least,
                    Some(least + more).filter(|_| !may_be_endless || rng.bool()),
                )
            });
            let edges =
                (0..1 + usize::from(repeats.is_some() && rng.u8(..6) == 0)).map(|_| EdgeTest {
                    label: rng.usize(..EDGE_LABELS.len()),
                    directions: rng
                        .choice([[true, false], [true, false], [false, true], [true, true]])
                        .unwrap(),
                    heaviest: (rng.u8(..5) == 0).then(|| rng.usize(1..3)),
                });
            let edges = edges.collect();
            Hop {
                edges,
                within: (repeats.is_some() && rng.u8(..5) == 0).then(|| VertexTest::new(rng)),
                repeats,
                then: VertexTest::new(rng),
            }
        });
        let hops = hops.collect();
        Self {
            search,
            mode,
            hops,
            first: VertexTest::new(rng),
            is_ring: rng.u8(..8) == 0,
        }
    }

    /// Whether each hop is repeated.
    pub fn repetitions(&self) -> impl Iterator<Item = bool> {
        self.hops.iter().map(|hop| hop.repeats.is_some())
    }

    /// The path is `r`, its ends are `a` and `z` unless it is a ring, and the first edge of hop 0 is `e0_0`.
    pub fn sql(&self) -> String {
        let mut sql = format!("r = {} {} {}", self.search, self.mode, self.first.sql("a"));
        for (number, hop) in self.hops.iter().enumerate() {
            let edge = |(at, edge): (usize, &EdgeTest)| {
                let name = format!("e{number}_{at}");
                let test = edge
                    .heaviest
                    .map(|most| format!(" WHERE {name}.w <= {most}"))
                    .unwrap_or_default();
                let cost = if self.search == "ANY CHEAPEST" {
                    format!(" COST {name}.w")
                } else {
                    String::new()
                };
                let [left, right] = [("<", [false, true]), (">", [true, false])]
                    .map(|(tip, only)| if edge.directions == only { tip } else { "" });
                let vertex = hop
                    .within
                    .map(|test| test.sql(&format!("w{number}_{at}")))
                    .unwrap_or_default();
                format!(
                    "{left}-[{name}{}{test}{cost}]-{right}{vertex}",
                    EDGE_LABELS[edge.label].0
                )
            };
            let edges = hop.edges.iter().enumerate().map(edge).join(" ");
            sql += &if hop.edges.len() > 1 || hop.within.is_some() {
                format!("({edges})")
            } else {
                edges
            };
            sql += &match hop.repeats {
                None => String::new(),
                Some((0, None)) => "*".to_owned(),
                Some((1, None)) => "+".to_owned(),
                Some((least, None)) => format!("{{{least},}}"),
                Some((least, Some(most))) if least == most => format!("{{{least}}}"),
                Some((0, Some(most))) => format!("{{,{most}}}"),
                Some((least, Some(most))) => format!("{{{least},{most}}}"),
            };
            sql += &hop
                .then
                .sql(&match (number + 1 == self.hops.len(), self.is_ring) {
                    (false, _) => format!("m{number}"),
                    (true, is_ring) => if is_ring { "a" } else { "z" }.to_owned(),
                });
        }
        sql
    }

    /// Its matches before any search, unless they are too many. An endless walk goes as far as a best one can.
    pub fn paths(&self, graph: &Graph) -> Option<Vec<Path>> {
        let starts = graph
            .vertices
            .iter()
            .filter(|vertex| self.first.holds(vertex));
        let mut paths: Vec<Path> = starts
            .map(|vertex| Path {
                vertices: vec![vertex.tag],
                edges: Vec::new(),
                weights: Vec::new(),
                cost: 0,
            })
            .collect();
        for hop in &self.hops {
            let (least, most) = hop.repeats.unwrap_or((1, Some(1)));
            let farthest = if self.mode == "TRAIL" {
                graph.edges.len()
            } else {
                least + graph.vertices.len()
            };
            paths
                .iter_mut()
                .for_each(|path| path.weights.push(Vec::new()));
            let mut ended = Vec::new();
            for round in 0..=most.unwrap_or(farthest) {
                for (at, edge) in hop.edges.iter().enumerate().filter(|_| round > 0) {
                    paths = paths
                        .iter()
                        .flat_map(|path| self.extended(path, *edge, at == 0, graph))
                        .collect();
                    paths.retain(|path| {
                        hop.within
                            .is_none_or(|test| test.holds(&graph.vertices[path.last()]))
                    });
                }
                ended.extend(
                    paths
                        .iter()
                        .filter(|path| {
                            round >= least && hop.then.holds(&graph.vertices[path.last()])
                        })
                        .cloned(),
                );
                (paths.len() + ended.len() < 20_000).then_some(())?;
            }
            paths = ended;
        }
        paths.retain(|path| !self.is_ring || path.vertices[0] == path.last());
        Some(paths)
    }

    fn extended(&self, path: &Path, test: EdgeTest, is_listed: bool, graph: &Graph) -> Vec<Path> {
        let mut longer = Vec::new();
        for (number, edge) in graph.edges.iter().enumerate() {
            let targets = (0..2)
                .filter(|&way| test.directions[way] && edge.ends[way] == path.last())
                .map(|way| edge.ends[1 - way]);
            for target in targets.dedup() {
                let repeats = (self.mode == "TRAIL" && path.edges.contains(&number))
                    || (self.mode == "ACYCLIC" && path.vertices.contains(&target));
                if !repeats
                    && EDGE_LABELS[test.label].1[edge.table]
                    && test.heaviest.is_none_or(|most| edge.weight <= most)
                {
                    let mut new = path.clone();
                    new.vertices.push(target);
                    new.edges.push(number);
                    new.cost += edge.weight;
                    new.weights
                        .last_mut()
                        .unwrap()
                        .extend(is_listed.then_some(edge.weight));
                    longer.push(new);
                }
            }
        }
        longer
    }
}

impl Path {
    pub fn last(&self) -> usize {
        self.vertices[self.vertices.len() - 1]
    }
}

impl Graph {
    /// The number of edges from one vertex to another.
    pub fn links(&self, ends: [usize; 2]) -> usize {
        self.edges.iter().filter(|edge| edge.ends == ends).count()
    }

    /// What `vertices(r)` starts with for a vertex.
    pub fn id_of(&self, vertex: usize) -> usize {
        self.vertices[vertex].id
    }
}
