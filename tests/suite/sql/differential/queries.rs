//! Random queries that are anchored, or nearly so.
//!
//! Each has one right answer: whatever picks rows by their order sorts by all that it returns. The
//! generator knows where a column comes from only to make entry points and RCCs likely. It never
//! judges a query, so a wrong guess costs at most an error, which the proxy must reproduce too.

use super::dice::Dice;
use super::relations::{Column, RCCS, Rows, leads};
use super::traps::{Trap, Traps};
use super::values::{Hole, Kind, Template};

pub struct Generator<'a> {
    pub dice: &'a Dice,
    pub traps: Traps<'a>,
    pub extended: bool,
    pub holes: Vec<Hole>,
    /// How many more tables and queries the statement may have.
    pub budget: usize,
    pub ctes: Vec<Rows>,
    pub aliases: usize,
    depth: usize,
}

pub fn template(dice: &Dice) -> Template {
    let (extended, trap) = (dice.percent(50), Trap::pick(dice));
    let (mut text, holes) = loop {
        let (budget, traps) = (1 + dice.below(6), Traps::new(dice, trap));
        let mut generator = Generator {
            dice,
            traps,
            extended,
            holes: vec![],
            budget,
            ctes: vec![],
            aliases: 0,
            depth: 0,
        };
        let text = generator.query(&[], &[]).sql;
        if generator.traps.is_done() {
            break (text, generator.holes);
        }
    };
    let ordered = dice.percent(10);
    if ordered {
        text = format!("SELECT id, x, y FROM ({text}) top ORDER BY x DESC, y NULLS FIRST, 1");
    } else if dice.percent(10) {
        let outputs = dice.one_of(
            "json_agg(top ORDER BY top::text) | to_jsonb(top) | top | ARRAY[id, x], concat(top.*) | \
             array_agg(DISTINCT x), avg(y), string_agg(id::text, ',' ORDER BY id)",
        );
        text = format!("SELECT {outputs} FROM ({text}) top");
    }
    if dice.percent(10) {
        text = text.replace(" WHERE ", dice.one_of(" /* OR /* true */ */where\t | \n-- '\nWhere "));
    }
    Template { text, holes, extended, binary_results: dice.percent(30), ordered }
}

impl Generator<'_> {
    pub fn spend(&mut self) -> bool {
        let left = self.budget > 0;
        self.budget -= usize::from(left);
        left
    }

    pub fn integer(&self, scope: &[Column]) -> Column {
        self.dice.find(scope, |column| column.kind == Kind::Integer).unwrap().clone()
    }

    /// A query with the integer columns `id`, `x` and `y` in any order, and at most one more. It may
    /// refer to `outer`, and is likely to read a table that an RCC from `near` leads to.
    pub fn query(&mut self, outer: &[Column], near: &[Column]) -> Rows {
        let (dice, known) = (self.dice, self.ctes.len());
        self.depth += 1;
        let mut with = Vec::new();
        while dice.percent(12) && self.spend() {
            let name = dice.one_of("cte | cte2 | a | b | joined");
            if self.ctes[known..].iter().all(|cte| cte.sql != name) {
                let cte = self.query(&[], &[]);
                with.push(format!(
                    "{name} {} ({})",
                    dice.one_of("AS | AS | AS MATERIALIZED"),
                    cte.sql
                ));
                self.ctes.push(Rows { sql: name.into(), ..cte });
            }
        }
        let combines = dice.percent(10) || (self.depth > 1 && self.traps.lay(Trap::SetOperation));
        let mut rows = if combines && self.spend() {
            let (left, right) = (self.select(outer, near, false), self.select(outer, near, false));
            let operator =
                dice.one_of("UNION | UNION ALL | UNION ALL | INTERSECT | EXCEPT | EXCEPT ALL");
            let sql = format!("({}) {operator} ({})", left.sql, right.sql);
            Rows { sql, open: left.open || right.open, ..left }
        } else {
            self.select(outer, near, true)
        };
        if if rows.open { self.traps.lay(Trap::Limit) } else { dice.percent(12) } {
            let keys: Vec<_> = (1..=rows.columns.len())
                .map(|n| format!("{n} {}", dice.one_of("ASC | DESC")))
                .collect();
            let limit = dice.one_of("LIMIT 2 | LIMIT 5 | OFFSET 2 | LIMIT 3 OFFSET 1 | FETCH FIRST ROW ONLY | LIMIT ALL");
            let body = if rows.sql.contains("ORDER BY") || dice.percent(20) {
                format!("({})", rows.sql)
            } else {
                rows.sql
            };
            let body = if body.contains("DISTINCT ON") {
                format!("SELECT * FROM ({body}) q")
            } else {
                body
            };
            rows.sql = format!("{body} ORDER BY {} {limit}", keys.join(", "));
        }
        if !with.is_empty() {
            rows.sql = format!("WITH {} {}", with.join(", "), rows.sql);
        }
        self.ctes.truncate(known);
        self.depth -= 1;
        rows
    }

    fn select(&mut self, outer: &[Column], near: &[Column], wide: bool) -> Rows {
        let dice = self.dice;
        let (from, mut conditions) = self.from(outer, if near.is_empty() { outer } else { near });
        let own = &from.rows.columns;
        // An outer name that this level has too would mean another column.
        let visible = outer.iter().filter(|column| {
            column.sql.contains('.') || !own.iter().any(|other| other.name == column.name)
        });
        let scope: Vec<_> = own.iter().chain(visible).cloned().collect();
        let mut open = from.rows.open;
        let handle =
            dice.find(&from.root, |column| column.kind == Kind::Integer && column.is_entry());
        if !outer.is_empty() && dice.percent(90) {
            conditions.push(self.link(outer, &from.root));
            open &= !leads(outer, &from.root);
        }
        let later = self.depth > 1
            && outer.is_empty()
            && handle.is_some()
            && (dice.percent(55) || self.traps.wants_derived());
        if open && !later && !self.traps.lay(Trap::NoCondition) {
            conditions.push(self.entry(&from.root, &scope));
            open = false;
        }
        if dice.percent(25) && self.spend() {
            conditions.push(self.subquery(&scope));
        }
        if dice.percent(8) {
            conditions.push(self.entry(&scope, &scope));
        }
        if dice.percent(20) {
            conditions.push(self.filter(&scope));
        }
        dice.shuffle(&mut conditions);
        let filter = if conditions.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", conditions.join(" AND "))
        };
        let source = format!("FROM {}{filter}", from.rows.sql);
        Rows { open, ..self.outputs(&source, own, &scope, wide, handle.filter(|_| open)) }
    }

    /// The rest of a `SELECT` around its `FROM` and `WHERE`. It shows `handle`, by which the query
    /// around it can anchor it.
    fn outputs(
        &mut self,
        source: &str,
        own: &[Column],
        scope: &[Column],
        wide: bool,
        handle: Option<&Column>,
    ) -> Rows {
        let dice = self.dice;
        let useful = |column: &Column| {
            column.kind == Kind::Integer
                && RCCS.iter().any(|rcc| [rcc.0, rcc.1].contains(&column.origin))
        };
        let mut chosen =
            vec![handle.or(dice.find(own, useful)).cloned().unwrap_or(self.integer(own))];
        for pool in [own, if dice.percent(90) { own } else { scope }] {
            let new = |column: &Column| {
                column.kind == Kind::Integer && chosen.iter().all(|old| old.origin != column.origin)
            };
            chosen.push(dice.find(pool, new).cloned().unwrap_or(self.integer(pool)));
        }
        chosen.extend(
            dice.find(own, |column| column.kind != Kind::Integer && wide && dice.percent(30))
                .cloned(),
        );
        let mut values: Vec<_> = chosen.iter().map(|column| column.sql.clone()).collect();
        let (first, second) = (values[0].clone(), values[1].clone());
        let fill = |forms| dice.one_of(forms).replace('@', &first).replace('#', &second);
        let (mut distinct, mut tail) = (String::new(), String::new());
        // The small values are the cached ones, so they must not come first.
        let numbers = if values.len() == 3 { "1 DESC, 2, 3" } else { "1 DESC, 2, 3, 4" };
        let form = match handle {
            None => dice.below(24),
            Some(_) if self.traps.lay(Trap::DistinctOn) => 1,
            Some(_) if self.traps.lay(Trap::Window) => 2,
            Some(_) if self.traps.lay(Trap::Output) => 4 + dice.below(6),
            Some(_) => *dice.pick(&[0, 4, 10, 20, 20]),
        };
        match form {
            0 => distinct = "DISTINCT ".into(),
            1 => {
                let key = fill("1 | 2 | 3 | # % 2 | # / 6");
                (distinct, tail) =
                    (format!("DISTINCT ON ({key}) "), format!(" ORDER BY {key}, {numbers}"));
            }
            2 | 3 => {
                values[2] = fill(
                    "count(*) OVER () | rank() OVER (ORDER BY @) | max(#) OVER (PARTITION BY @) | \
                     sum(@::int) OVER (PARTITION BY # ORDER BY @) | (SELECT 1) + count(*) OVER () | \
                     coalesce(min(@) OVER (), 0)",
                );
            }
            4..7 => {
                values.truncate(3);
                values[2] = fill(
                    "count(*) | sum(#::int) | count(DISTINCT #) | count(*) FILTER (WHERE @ = 1) | max(count(*)) OVER ()",
                );
                tail = fill(
                    " GROUP BY @, # |  GROUP BY 1, 2 |  GROUP BY #, @ HAVING count(*) < 2 |  GROUP BY ROLLUP (@, #) | \
                     \x20GROUP BY CUBE (#, @) HAVING @ = 1 |  GROUP BY @, GROUPING SETS ((#), ()) |  GROUP BY (), (@, #)",
                );
            }
            7 => values = vec![fill("max(@) | min(@)"), fill("min(#)"), "count(*)".into()],
            8 | 9 => {
                values[0] = fill(
                    "coalesce(@, 1) | @::bigint | @ - 4 | least(@, #) | (@) | CASE WHEN # > 8 THEN 1 ELSE @ END",
                );
            }
            10 | 11 if self.spend() => {
                let inner = self.query(scope, &[]).sql;
                values[2] = format!(
                    "(SELECT {} FROM ({inner}) q)",
                    dice.one_of("count(*) | max(x) | min(id)")
                );
            }
            _ => {}
        }
        let mut names = ["id", "x", "y"];
        dice.shuffle(&mut names);
        let name = |at: usize| names.get(at).copied().unwrap_or_else(|| chosen[at].name);
        let outputs: Vec<_> = values
            .iter()
            .enumerate()
            .map(|(at, value)| format!("{value} AS {}", name(at)))
            .collect();
        Rows {
            sql: format!("SELECT {distinct}{} {source}{tail}", outputs.join(", ")),
            columns: (0..values.len()).map(|at| Column::new(name(at), chosen[at].origin)).collect(),
            open: false,
        }
    }
}
