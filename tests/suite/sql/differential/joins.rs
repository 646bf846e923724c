//! `FROM` clauses.

use super::queries::Generator;
use super::relations::{Column, RCCS, Rows, leads, relation};
use super::traps::Trap;

pub struct From {
    pub rows: Rows,
    /// The columns of the item that the others are joined from.
    pub root: Vec<Column>,
}

impl Generator<'_> {
    /// A table, a view or a CTE. Mostly one that an RCC from `near` leads to.
    fn named(&self, near: &[Column]) -> Rows {
        let dice = self.dice;
        if !self.ctes.is_empty() && dice.percent(60) {
            let name = &dice.pick(&self.ctes).sql;
            return self.ctes.iter().rfind(|cte| cte.sql == *name).unwrap().clone();
        }
        let rcc =
            dice.find(&RCCS, |(source, _)| near.iter().any(|column| column.origin == *source));
        let name = match rcc.filter(|_| dice.percent(80)) {
            Some((_, target)) => &target[..1],
            None if self.traps.lay(Trap::Relation) => dice.one_of("limited | limited | uncached"),
            None if dice.percent(12) => dice.one_of("joined | joined | counted | swapped"),
            None if near.is_empty() => dice.one_of("a | a | a | a | b | b | b | c | p | w"),
            None => dice.one_of("a | b | c | w | w"),
        };
        let hidden = self.ctes.iter().any(|cte| cte.sql == name);
        let forms = if hidden { "public.@" } else { "@ | @ | @ | public.@ | \"@\"" };
        Rows { sql: dice.one_of(forms).replace('@', name), ..relation(name) }
    }

    /// One item with its alias, which differs from those in `beside` and may hide one in `outer`.
    fn item(&mut self, outer: &[Column], beside: &[Column], near: &[Column]) -> Rows {
        let dice = self.dice;
        let mut rows = match dice.below(100) {
            0..8 if !beside.is_empty() && self.spend() => {
                let rows = self.query(beside, &[]);
                Rows { sql: format!("LATERAL ({})", rows.sql), ..rows }
            }
            chance
                if (chance < 25 || (chance < 70 && self.traps.wants_derived())) && self.spend() =>
            {
                let rows = self.query(if dice.percent(30) { outer } else { &[] }, near);
                Rows { sql: format!("({})", rows.sql), ..rows }
            }
            25 => Rows {
                sql: "(VALUES (1, 9, 2), (7, 1, NULL))".into(),
                open: false,
                ..relation("uncached")
            },
            _ => self.named(near),
        };
        self.aliases += 1;
        let taken =
            |alias: &&str| beside.iter().any(|column| column.sql.starts_with(&format!("{alias}.")));
        let shadowing =
            Some(dice.one_of("a | b | c | s")).filter(|alias| dice.percent(25) && !taken(alias));
        let alias = shadowing.map_or(
            format!("t{}{}", self.aliases, "_long".repeat(if dice.percent(4) { 13 } else { 0 })),
            Into::into,
        );
        let mut renamed = String::new();
        if rows.sql.starts_with("(VALUES") || dice.percent(8) {
            let mut names = ["id", "x", "y"];
            dice.shuffle(&mut names);
            rows.columns.iter_mut().zip(names).for_each(|(column, name)| column.name = name);
            renamed = format!("({})", names.join(", "));
        }
        for column in &mut rows.columns {
            column.sql = format!("{alias}.{}", column.name);
        }
        Rows { sql: format!("{} {alias}{renamed}", rows.sql), ..rows }
    }

    /// A condition that joins `right` to `left`, and that mostly anchors it.
    fn on(&mut self, left: &[Column], right: &Rows) -> String {
        let lateral = right.sql.starts_with("LATERAL") && self.dice.percent(70);
        let link = if lateral { "true".into() } else { self.link(left, &right.columns) };
        let anchored = !right.open || (!lateral && leads(left, &right.columns));
        if (anchored && self.dice.percent(90)) || self.traps.lay(Trap::NoCondition) {
            return link;
        }
        format!("{link} AND {}", self.entry(&right.columns, &[left, &right.columns].concat()))
    }

    /// The kind of a join, and the same for its sides swapped.
    fn kind(&self, right: &Rows) -> (&'static str, &'static str) {
        let kinds = [
            ("JOIN", "INNER JOIN"),
            ("LEFT JOIN", "RIGHT JOIN"),
            ("RIGHT JOIN", "LEFT JOIN"),
            ("FULL JOIN", "FULL JOIN"),
        ];
        *self.dice.pick(match (right.sql.contains("LATERAL"), right.open) {
            (false, false) => &kinds[..],
            (false, true) if self.traps.lay(Trap::JoinKind) => &kinds[2..],
            _ => &kinds[..2],
        })
    }

    /// An item, or now and then a join of two.
    fn right_side(&mut self, outer: &[Column], left: &[Column]) -> Rows {
        let mut right = self.item(outer, left, left);
        if self.dice.percent(12) && self.spend() {
            let third = self.item(outer, &[left, &right.columns].concat(), &right.columns);
            let (on, (kind, _)) = (self.on(&right.columns, &third), self.kind(&third));
            right.sql = format!("({} {kind} {} ON {on})", right.sql, third.sql);
            right.columns.extend(third.columns);
        }
        right
    }

    /// Two items with `USING`, whose columns are renamed so that the shared one follows an RCC.
    fn using(&mut self) -> From {
        let dice = self.dice;
        let (left, right, shared, origin) = *dice.pick(&[
            ("a l(x, id, y)", "b r", "x", "a.id"),
            ("a l", "b r(x, id, y)", "id", "a.id"),
            ("b l", "c r(y, x, id)", "y", "b.y"),
            ("b l", "p r", "x, y", "b.x"),
            ("a l", "a r", "id", "a.id"),
        ]);
        let side = |sql: &'static str| {
            let (mut rows, alias) = (relation(&sql[..1]), &sql[2..3]);
            let names = sql[3..].split([' ', ',', '(', ')']).filter(|name| !name.is_empty());
            rows.columns.iter_mut().zip(names).for_each(|(column, name)| column.name = name);
            rows.columns
                .iter_mut()
                .for_each(|column| column.sql = format!("{alias}.{}", column.name));
            Rows { sql: format!("public.{sql}"), ..rows }
        };
        let (left, right) = (side(left), side(right));
        let (kind, swapped) = self.kind(&right);
        let (first, kind, second) = if dice.percent(50) {
            (&left.sql, kind, &right.sql)
        } else {
            (&right.sql, swapped, &left.sql)
        };
        let sql = if dice.percent(10) {
            format!("{first} NATURAL {kind} {second}")
        } else {
            format!("{first} {kind} {second} USING ({shared})")
        };
        let merged = Column::new(shared.split(',').next().unwrap(), origin);
        let root = if dice.percent(60) { vec![merged] } else { left.columns.clone() };
        From {
            rows: Rows {
                sql,
                columns: [&root[..], &left.columns, &right.columns].concat(),
                open: true,
            },
            root,
        }
    }

    /// The clause, and the join conditions that it leaves to `WHERE`.
    pub fn from(&mut self, outer: &[Column], near: &[Column]) -> (From, Vec<String>) {
        let dice = self.dice;
        if dice.percent(10) && self.spend() {
            return (self.using(), Vec::new());
        }
        let mut rows = self.item(outer, &[], near);
        let (mut root, mut conditions, mut joins) = (rows.columns.clone(), Vec::new(), 0);
        while joins < 3 && dice.percent(55) && self.spend() {
            let right = self.right_side(outer, &rows.columns);
            let (mut on, (kind, swapped)) = (self.on(&rows.columns, &right), self.kind(&right));
            rows.columns.extend(right.columns);
            match dice.below(20) {
                chance
                    if (kind == "JOIN" && chance < 4)
                        || (kind != "JOIN"
                            && rows.open
                            && self.traps.lay(Trap::OnPreservedSide)) =>
                {
                    on = format!("{on} AND {}", self.entry(&root, &rows.columns));
                    rows.open = false;
                }
                4 | 5 => on = format!("{on} AND {}", self.filter(&rows.columns)),
                6 if self.spend() => on = format!("{on} AND {}", self.subquery(&rows.columns)),
                _ => {}
            }
            let (left, right) = (&rows.sql, &right.sql);
            joins += 1;
            rows.sql = match dice.below(12) {
                0 => {
                    conditions.push(on);
                    rows.sql = format!("{left}, {right}");
                    break;
                }
                1 => {
                    conditions.push(on);
                    format!("{left} CROSS JOIN {right}")
                }
                // The condition is strict, so this outer join is an inner one.
                2 if kind != "FULL JOIN" => {
                    conditions.push(on);
                    format!("{left} {kind} {right} ON {}", self.filter(&rows.columns))
                }
                // The side that ON must anchor is kept, unless a later condition drops the padded rows.
                6 | 7 if !right.contains("LATERAL") => {
                    // An entry point in WHERE would drop them by itself.
                    if std::mem::take(&mut rows.open) {
                        on = format!("{on} AND {}", self.entry(&root, &rows.columns));
                    }
                    conditions.push(self.on_padded(&root));
                    let kind = dice.one_of("RIGHT JOIN | RIGHT JOIN | FULL JOIN");
                    format!("{left} {kind} {right} ON {on}")
                }
                3..6 if joins == 1 && !right.contains("LATERAL") => {
                    format!("{right} {swapped} {left} ON {on}")
                }
                3..6 if !right.contains("LATERAL") => format!("{right} {swapped} ({left}) ON {on}"),
                _ => format!("{left} {kind} {right} ON {on}"),
            };
        }
        // A name needs no qualifier if the clause has it once.
        for column in rows.columns.iter_mut().chain(&mut root) {
            if joins == 0 && dice.percent(35) {
                column.sql = column.name.into();
            }
        }
        (From { rows, root }, conditions)
    }
}
