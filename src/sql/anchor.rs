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
//! [`Reason::NotAnchored`]. It needs the RCC `film.director_id -> director.id`.
//!
//! A condition also anchors only a table whose rows it can remove. In
//! `director d LEFT JOIN film f ON d.id = 7`, every director is still returned, so the analysis
//! gives no fact about `d`, and `d` is not anchored.
//!
//! # Narrowing a whole table
//!
//! A whole table is anchored whatever the query's conditions are. But they still say which of its
//! rows matter, and so which writes end the answer. In the first example only the genres of director
//! 7's films do. Such a [`Narrowing`] is found just as a way is, but needs no fill column or RCC.

use super::Reason;
use super::facts::{Fact, Node, Values};
use crate::group::{Graph, KeyId, TableId};

/// One place where a query reads a table.
pub struct Occurrence {
    pub table: TableId,
    /// The ways in which it could be anchored, in order of preference. An earlier way ties the
    /// answer to fewer rows, so that fewer writes invalidate it.
    pub ways: Vec<Way>,
    /// If the table is cached whole, what confines the occurrence to some of its rows.
    pub narrowings: Vec<Narrowing>,
}

/// Why only the rows with certain values matter in an occurrence of a whole table.
pub enum Narrowing {
    /// The query gives the values.
    Entry(Vec<Lookup>),
    /// The values of `target` are those that the rows of another occurrence have in these `cells`.
    Join { from: usize, cells: Vec<usize>, target: KeyId },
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
        .map(|(at, &table)| Occurrence {
            table,
            ways: finder.ways(at),
            narrowings: finder.narrowings(at),
        })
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
    match anchored.iter().position(|is_anchored| !is_anchored) {
        None => Ok(occurrences),
        Some(at) => Err(Reason::NotAnchored(graph[tables[at]].relation.label().to_string())),
    }
}

/// The values to which the facts limit a column, be it by way of equalities with others.
pub fn known_values(
    graph: &Graph,
    tables: &[TableId],
    facts: &[Fact],
    node: Node,
) -> Option<Values> {
    let origins = WayFinder { graph, tables, facts }.origins(node);
    origins.into_iter().find_map(|origin| values(facts, origin))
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
        let mut keys = table.keys.clone();
        keys.retain(|&key| self.graph[key].can_probe());
        keys.sort_by_key(|&key| self.graph[key].fill.is_empty());
        let mut ways: Vec<_> =
            self.entries(occurrence, &keys).into_iter().map(Way::Entry).collect();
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

    fn narrowings(&self, occurrence: usize) -> Vec<Narrowing> {
        let table = &self.graph[self.tables[occurrence]];
        let mut keys = table.keys.clone();
        keys.retain(|&key| {
            table.whole.is_some_and(|it| it != key) && self.graph[key].has_classes()
        });
        keys.sort_by_key(|&key| !self.graph[key].unique);
        let mut all: Vec<_> =
            self.entries(occurrence, &keys).into_iter().map(Narrowing::Entry).collect();
        for target in keys {
            for from in (0..self.tables.len()).filter(|&from| from != occurrence) {
                let cells = self.cells_joined(from, occurrence, target);
                all.extend(cells.map(|cells| Narrowing::Join { from, cells, target }));
            }
        }
        all
    }

    /// The sets of lookups in `keys` that each cover all rows of an occurrence that matter.
    fn entries(&self, occurrence: usize, keys: &[KeyId]) -> Vec<Vec<Lookup>> {
        let mut entries = Vec::new();
        // The arms of an `OR` come first, since they give exact tuples.
        // `(a, b) IN ((1, 2), (3, 4))` needs two values, and combining the columns' lists would
        // also demand (1, 4) and (3, 2).
        for fact in self.facts {
            if let Fact::Either(arms) = fact {
                entries.extend(self.every_arm(occurrence, keys, arms));
            }
        }
        let has_tuples = |key: KeyId| {
            entries.iter().any(|lookups| lookups.iter().all(|lookup| lookup.key == key))
        };
        let plain: Vec<_> =
            self.lookups(occurrence, keys, None).filter(|lookup| !has_tuples(lookup.key)).collect();
        entries.extend(plain.into_iter().map(|lookup| vec![lookup]));
        entries
    }

    /// The lookups that cover an `OR`, or `None` if some arm has none. Every arm needs one:
    /// `id = 1 OR name = 'x'` can match rows with any id.
    fn every_arm(
        &self,
        occurrence: usize,
        keys: &[KeyId],
        arms: &[Vec<Fact>],
    ) -> Option<Vec<Lookup>> {
        let mut all = Vec::new();
        for arm in arms {
            let nested = |fact: &Fact| match fact {
                Fact::Either(arms) => self.every_arm(occurrence, keys, arms),
                _ => None,
            };
            let own = self.lookups(occurrence, keys, Some(arm)).next().map(|lookup| vec![lookup]);
            all.extend(own.or_else(|| arm.iter().find_map(nested))?);
        }
        Some(all)
    }

    /// A lookup for each of `keys` whose columns all have known values. With an `arm` of an `OR`,
    /// its facts are used together with the general ones, and at least one column must take its
    /// values from the arm.
    fn lookups(
        &self,
        occurrence: usize,
        keys: &[KeyId],
        arm: Option<&[Fact]>,
    ) -> impl Iterator<Item = Lookup> {
        keys.iter().filter(|&&key| !self.graph[key].columns.is_empty()).filter_map(move |&key| {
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
            self.follows(node, origin, target.columns.len())
        };
        from != to
            && self.tables[from] == source.table
            && source.columns.iter().zip(&target.columns).all(tied)
    }

    /// For each column of `target` in the occurrence `to`, a cell of the occurrence `from` that the
    /// facts equate it with.
    fn cells_joined(&self, from: usize, to: usize, target: KeyId) -> Option<Vec<usize>> {
        let (tracked, target) = (&self.graph[self.tables[from]].tracked, &self.graph[target]);
        let cell = |(&column, &class)| {
            let node = Node { occurrence: to, column };
            tracked.iter().position(|&(column, own)| {
                let origin = Node { occurrence: from, column };
                own == Some(class) && self.follows(node, origin, target.columns.len())
            })
        };
        target.columns.iter().zip(&target.classes).map(cell).collect()
    }

    /// Whether `node`, as one of the `width` columns of a key, takes its values from `origin`.
    ///
    /// An RCC on `(a, b)` covers only pairs that stand together in one source row. A chain of
    /// equalities could take `a` and `b` from different rows, so a composite key needs direct ones.
    fn follows(&self, node: Node, origin: Node, width: usize) -> bool {
        let direct = |fact: &Fact| matches!(*fact, Fact::Follows(n, o) if n == node && o == origin);
        if width == 1 {
            self.origins(node).contains(&origin)
        } else {
            self.facts.iter().any(direct)
        }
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
