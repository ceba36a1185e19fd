//! Disjoint sets of small integers.

#[derive(Debug, Default)]
pub struct UnionFind(Vec<usize>);

impl UnionFind {
    pub fn with_len(len: usize) -> Self {
        Self((0..len).collect())
    }

    /// Adds an item in a set of its own.
    pub fn push(&mut self) -> usize {
        self.0.push(self.0.len());
        self.0.len() - 1
    }

    /// The least item of the set.
    pub fn find(&self, mut item: usize) -> usize {
        while self.0[item] != item {
            item = self.0[item];
        }
        item
    }

    pub fn unite(&mut self, a: usize, b: usize) {
        let (a, b) = (self.find(a), self.find(b));
        self.0[a.max(b)] = a.min(b);
    }
}
