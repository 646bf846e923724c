//! Anchoring: the ways in which the facts can prove that the store has all the rows of an
//! occurrence that matter. Which way holds is decided later, by probing the actual values.

use super::Reason;
use super::facts::{Fact, Node, Values};
use crate::config::ColumnName;
use crate::group::{Graph, KeyId, TableId};

/// One place where a query reads a table.
pub struct Occurrence {
    pub table: TableId,
    /// In order of preference. An earlier way ties the answer to fewer rows.
    pub ways: Vec<Way>,
}

pub enum Way {
    /// An entry point: every value of every lookup must probe true.
    Entry(Vec<Lookup>),
    /// Equi-joined from another occurrence, along the RCC from `source` to `target`.
    Join {
        from: usize,
        source: KeyId,
        target: KeyId,
    },
    Whole(KeyId),
}

/// Values of a key: every combination of the values of its columns.
pub struct Lookup {
    pub key: KeyId,
    pub columns: Vec<Values>,
}

pub fn anchor(
    graph: &Graph,
    tables: &[TableId],
    facts: &[Fact],
) -> Result<Vec<Occurrence>, Reason> {
    let finder = WayFinder { graph, tables, facts };
    let occurrences: Vec<_> = tables
        .iter()
        .enumerate()
        .map(|(at, &table)| Occurrence { table, ways: finder.ways(at) })
        .collect();
    // Refuse now what no values could ever anchor.
    let mut anchored = vec![false; tables.len()];
    let can = |anchored: &[bool], at: usize| {
        occurrences[at]
            .ways
            .iter()
            .any(|way| !matches!(way, Way::Join { from, .. } if !anchored[*from]))
    };
    while let Some(next) = (0..tables.len()).find(|&at| !anchored[at] && can(&anchored, at)) {
        anchored[next] = true;
    }
    let open = || (0..tables.len()).filter(|&at| !anchored[at]);
    let fixable = open().find_map(|at| Some((at, Some(finder.remedy(at, &anchored)?))));
    match fixable.or(open().next().map(|at| (at, None))) {
        None => Ok(occurrences),
        Some((at, remedy)) => Err(Reason::NotAnchored {
            table: graph[tables[at]].relation.label().to_string(),
            remedy,
        }),
    }
}

struct WayFinder<'a> {
    graph: &'a Graph,
    tables: &'a [TableId],
    facts: &'a [Fact],
}

impl WayFinder<'_> {
    fn ways(&self, occurrence: usize) -> Vec<Way> {
        let table = &self.graph[self.tables[occurrence]];
        let mut ways = Vec::new();
        // Tuples come first: `(a, b) IN ((1, 2), (3, 4))` asks for neither (1, 4) nor (3, 2).
        for fact in self.facts {
            if let Fact::Either(arms) = fact {
                ways.extend(self.every_arm(occurrence, arms).map(Way::Entry));
            }
        }
        let has_tuples = |key: KeyId| {
            let of_key = |lookups: &[Lookup]| lookups.iter().all(|lookup| lookup.key == key);
            ways.iter().any(|way| matches!(way, Way::Entry(lookups) if of_key(lookups)))
        };
        let plain: Vec<_> =
            self.lookups(occurrence, None).filter(|lookup| !has_tuples(lookup.key)).collect();
        ways.extend(plain.into_iter().map(|lookup| Way::Entry(vec![lookup])));
        for &target in &table.keys {
            for &source in &self.graph[target].sources {
                let from = (0..self.tables.len())
                    .filter(|&from| self.joins(from, source, occurrence, target));
                ways.extend(from.map(|from| Way::Join { from, source, target }));
            }
        }
        ways.extend(table.whole.map(Way::Whole));
        ways
    }

    /// An `OR` anchors only if each of its arms does.
    fn every_arm(&self, occurrence: usize, arms: &[Vec<Fact>]) -> Option<Vec<Lookup>> {
        let mut all = Vec::new();
        for arm in arms {
            let nested = |fact: &Fact| match fact {
                Fact::Either(arms) => self.every_arm(occurrence, arms),
                _ => None,
            };
            let own = self.lookups(occurrence, Some(arm)).next().map(|lookup| vec![lookup]);
            all.extend(own.or_else(|| arm.iter().find_map(nested))?);
        }
        Some(all)
    }

    /// The keys whose columns all have values, fill columns first. The facts of an `arm` count on
    /// top of the general ones, and then one of them must take part.
    fn lookups(&self, occurrence: usize, arm: Option<&[Fact]>) -> impl Iterator<Item = Lookup> {
        let mut keys = self.graph[self.tables[occurrence]].keys.clone();
        keys.retain(|&key| self.graph[key].can_probe() && !self.graph[key].columns.is_empty());
        keys.sort_by_key(|&key| self.graph[key].fill.is_empty());
        keys.into_iter().filter_map(move |key| {
            let nodes =
                || self.graph[key].columns.iter().map(|&column| Node { occurrence, column });
            let own = |node| self.origins(node).into_iter().find_map(|origin| values(arm?, origin));
            let general =
                |node| self.origins(node).into_iter().find_map(|origin| values(self.facts, origin));
            if arm.is_some() && nodes().all(|node| own(node).is_none()) {
                return None;
            }
            let columns =
                nodes().map(|node| own(node).or_else(|| general(node))).collect::<Option<_>>()?;
            Some(Lookup { key, columns })
        })
    }

    /// `node`, and every node that equalities tie it to: in `a = b AND b = 7`, `a` is 7 too.
    fn origins(&self, node: Node) -> Vec<Node> {
        let mut origins = vec![node];
        let mut next = 0;
        while let Some(&node) = origins.get(next) {
            for fact in self.facts {
                if let Fact::Follows(follower, source) = *fact
                    && follower == node
                    && !origins.contains(&source)
                {
                    origins.push(source);
                }
            }
            next += 1;
        }
        origins
    }

    fn joins(&self, from: usize, source: KeyId, to: usize, target: KeyId) -> bool {
        let (source, target) = (&self.graph[source], &self.graph[target]);
        let tied = |(&a, &b): (&usize, &usize)| {
            let (origin, node) =
                (Node { occurrence: from, column: a }, Node { occurrence: to, column: b });
            // The parts of a composite key must come from one row, which only direct ties show.
            let direct =
                |fact: &Fact| matches!(*fact, Fact::Follows(n, o) if n == node && o == origin);
            if source.columns.len() == 1 {
                self.origins(node).contains(&origin)
            } else {
                self.facts.iter().any(direct)
            }
        };
        from != to
            && self.tables[from] == source.table
            && source.columns.iter().zip(&target.columns).all(tied)
    }

    /// A line of configuration that would anchor the occurrence.
    fn remedy(&self, occurrence: usize, anchored: &[bool]) -> Option<String> {
        let label = |node: Node| {
            let relation = &self.graph[self.tables[node.occurrence]].relation;
            ColumnName {
                table: relation.label(),
                columns: vec![relation.columns[node.column].name.clone()],
            }
        };
        let rcc = self.facts.iter().find_map(|fact| match *fact {
            Fact::Follows(node, source)
                if node.occurrence == occurrence && anchored[source.occurrence] =>
            {
                Some(format!("rcc = [{:?}]", format!("{} -> {}", label(source), label(node))))
            }
            _ => None,
        });
        rcc.or_else(|| {
            self.facts.iter().find_map(|fact| match *fact {
                Fact::Among(node, _) if node.occurrence == occurrence => {
                    Some(format!("fill = [{:?}]", label(node).to_string()))
                }
                _ => None,
            })
        })
    }
}

fn values(facts: &[Fact], wanted: Node) -> Option<Values> {
    let (mut low, mut high) = (None, None);
    for fact in facts {
        match fact {
            Fact::Among(node, values) if *node == wanted => return Some(values.clone()),
            Fact::AtLeast(node, bound) if *node == wanted => low = Some(bound),
            Fact::AtMost(node, bound) if *node == wanted => high = Some(bound),
            _ => {}
        }
    }
    Some(Values::Range(low?.clone(), high?.clone()))
}
