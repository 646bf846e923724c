//! Anchoring: proving that the store has all the rows that a query needs.
//!
//! A cache table holds only some of the backend's rows, so a query that simply ran there could
//! silently miss some. Each place where the query reads a table, an [`Occurrence`], must therefore
//! be *anchored*: its conditions must confine it to rows that the store is known to have. There are
//! three kinds of [`Way`] to show that: by a value, by a join along an RCC, or by a whole table.
//!
//! # An example
//!
//! ```text
//! director (id PRIMARY KEY, name)                   fill  = ["director.id"]
//! film     (id PRIMARY KEY, director_id, genre_id)  rcc   = ["director.id -> film.director_id"]
//! genre    (id PRIMARY KEY, name)                   whole = ["genre"]
//! ```
//!
//! The RCC promises that if a director is in the store, then so are all of that director's films,
//! unless the director's id is still pending.
//!
//! ```sql
//! SELECT d.name, f.id, g.name
//! FROM director d JOIN film f ON f.director_id = d.id JOIN genre g ON g.id = f.genre_id
//! WHERE d.id = $1
//! ```
//!
//! The analysis has turned the conditions into [`Fact`]s: `d.id` is among `$1`, and the two sides
//! of each `ON` follow each other. From those, this module finds these ways:
//!
//! | Occurrence | Way | Holds if |
//! |---|---|---|
//! | `d` | `Entry` | `$1` is complete in `director.id`. |
//! | `f` | `Entry` | `$1` is complete in `film.director_id`, which equals `d.id` and so `$1`. |
//! | `f` | `Join` from `d` | `d` is anchored, and none of its rows has an id that is pending. |
//! | `g` | `Whole` | `genre` has been loaded. |
//!
//! The ways depend only on the shape, so they are found once. Each execution then probes its own
//! values, and needs one way that holds for each occurrence. If director 7 is loaded, `$1 = 7`
//! anchors `d`, the RCC carries that on to `f`, and `g` needs nothing from either. If director 8
//! is not, `$1 = 8` is relayed and starts a load.
//!
//! # A counterexample
//!
//! ```sql
//! SELECT d.name FROM film f JOIN director d ON d.id = f.director_id WHERE f.id = $1
//! ```
//!
//! Here `f` has an entry point: `film.id` is unique, so a cached film is the only one with its id.
//! But `d` has no way. An RCC holds in one direction only, and nothing promises that a cached
//! film's director is cached too. Another group may have loaded the film, and the join in the store
//! would then return no row. No value of `$1` can change that, so the shape is refused as
//! [`Reason::NotAnchored`], with the remedy `rcc = ["film.director_id -> director.id"]`.
//!
//! A condition also anchors only a table whose rows it can remove. In
//! `director d LEFT JOIN film f ON d.id = 7`, every director is still returned, so the analysis
//! gives no fact about `d`, and `d` is not anchored.

use super::Reason;
use super::facts::{Fact, Node, Values};
use crate::config::ColumnName;
use crate::group::{Graph, KeyId, TableId};

/// One place where a query reads a table.
pub struct Occurrence {
    pub table: TableId,
    /// The ways in which it could be anchored, in order of preference. An earlier way ties the
    /// answer to fewer rows, so that fewer writes invalidate it.
    pub ways: Vec<Way>,
}

/// One way to prove that the store has all the rows of an occurrence that matter.
pub enum Way {
    /// An entry point: every value of every lookup must probe true.
    Entry(Vec<Lookup>),
    /// Equi-joined from another occurrence, along the RCC from `source` to `target`.
    Join { from: usize, source: KeyId, target: KeyId },
    /// The table is cached whole. The key is the one of no columns, whose empty value must probe
    /// true.
    Whole(KeyId),
}

/// Values of a key: every combination of the values of its columns.
pub struct Lookup {
    pub key: KeyId,
    pub columns: Vec<Values>,
}

/// Finds the ways of each occurrence, whose tables are `tables`. Fails if some occurrence would
/// stay unanchored even if every value probed true.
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
    // Assume that every probe succeeds, and see which occurrences are then anchored. A join counts
    // only once its source is, so two tables cannot anchor each other in a circle.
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

/// Matches the facts of one query with the graph's keys and RCCs.
struct WayFinder<'a> {
    graph: &'a Graph,
    tables: &'a [TableId],
    facts: &'a [Fact],
}

impl WayFinder<'_> {
    /// All ways of one occurrence: entry points first, then joins, then the whole table.
    fn ways(&self, occurrence: usize) -> Vec<Way> {
        let table = &self.graph[self.tables[occurrence]];
        let mut ways = Vec::new();
        // The arms of an `OR` come first, since they give exact tuples.
        // `(a, b) IN ((1, 2), (3, 4))` needs two values, and combining the columns' lists would
        // also demand (1, 4) and (3, 2).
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

    /// The lookups that cover an `OR`, or `None` if some arm has none. Every arm needs one:
    /// `id = 1 OR name = 'x'` can match rows with any id.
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

    /// A lookup for each key that can be probed and whose columns all have known values, fill
    /// columns first. With an `arm` of an `OR`, its facts are used together with the general ones,
    /// and at least one column must take its values from the arm.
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

    /// Whether the facts equate each column of `target` in the occurrence `to` with its counterpart
    /// of `source` in the occurrence `from`.
    fn joins(&self, from: usize, source: KeyId, to: usize, target: KeyId) -> bool {
        let (source, target) = (&self.graph[source], &self.graph[target]);
        let tied = |(&a, &b): (&usize, &usize)| {
            let (origin, node) =
                (Node { occurrence: from, column: a }, Node { occurrence: to, column: b });
            // An RCC on `(a, b)` covers only pairs that stand together in one source row. A chain
            // of equalities could take `a` and `b` from different rows, so a composite key needs
            // direct ones.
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

/// The values to which the facts limit a column: a list, an array, or a range with both its ends.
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
