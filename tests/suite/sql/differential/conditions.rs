//! Conditions that anchor a table, and others that only look as if they did.

use super::queries::Generator;
use super::relations::{Column, RCCS, leads};
use super::traps::Trap;
use super::values::{HOLE, Hole, Kind, Role};

/// With `@` for a condition and `#` for another: forms that keep what the first proves.
const KEEPING: &str = "(@) | (@) IS TRUE | (@ AND #) | (# AND @) | NOT (#) AND @ | (@ OR @ AND #)";

/// Forms that other rows pass too.
const SPOILING: &str = "(@ OR #) | (# OR @) | @ OR # | # AND @ OR # | NOT (@) | (@) IS NOT TRUE | \
    (@) IS NOT FALSE | (@) IS NULL | (@) IS FALSE | (@) = false | (@) = (#) | coalesce(@, true) | \
    CASE WHEN @ THEN false ELSE true END | (@) IN (true, false) | NOT (@ AND #) | (@ OR true) | \
    (@) IS DISTINCT FROM true | (@)::int = 0 | (@) <= (#)";

/// A subquery that has the condition on an outer row. Only the first two need it to hold.
const ENCLOSING: &str = "EXISTS (SELECT 1 WHERE @) | EXISTS (SELECT WHERE @ LIMIT 1) | \
    EXISTS (SELECT count(*) WHERE @) | NOT EXISTS (SELECT WHERE @) | EXISTS (SELECT 1 WHERE @ HAVING true) | \
    EXISTS (SELECT 1 WHERE @ UNION SELECT 2) | EXISTS (SELECT 1 WHERE @ GROUP BY ()) | \
    EXISTS (SELECT 1 WHERE @ ORDER BY count(*)) | (SELECT @) IS NOT NULL | 0 IN (SELECT count(*) WHERE @) | \
    EXISTS (SELECT FROM (SELECT) l LEFT JOIN (SELECT) r ON @)";

/// With `@` for a column that an outer join pads with NULL: forms that no padded row passes.
const STRICT: &str = "@ IS NOT NULL | @ > 0 | NOT @ < 0 | @::text LIKE '%' | @ + 1 BETWEEN 0 AND 99 | \
    (@ < 5 OR @ > 3) | (@, 1) = (@, 1) | EXISTS (SELECT WHERE @ > 0)";

/// Forms that padded rows pass.
const LENIENT: &str = "@ IS NULL | coalesce(@, 1) > 0 | (@ > 0 OR true) | (@ < 0) IS NOT TRUE | \
    NOT ((@ > 0) IS FALSE) | @ <> ALL ('{}') | (@, 1) <> (1, 2) | @ IS DISTINCT FROM 1 | \
    ROW(@) IS NULL | ARRAY[1] || @::int IS NOT NULL | NOT EXISTS (SELECT WHERE @ < 0)";

impl Generator<'_> {
    fn type_of(&self, kind: Kind) -> (&'static str, u32) {
        match kind.types() {
            [_, .., odd] if self.traps.lay(Trap::OddType) => *odd,
            [usual @ .., _] if !usual.is_empty() => *self.dice.pick(usual),
            only => only[0],
        }
    }

    fn hole(&mut self, kind: Kind, role: Role) -> String {
        let dice = self.dice;
        let (name, oid) = self.type_of(kind);
        let declared = if role != Role::Array && dice.percent(40) { oid } else { 0 };
        let parameter = (self.extended && dice.percent(80)).then_some(declared);
        self.holes.push(Hole { kind, role, quoted: dice.percent(15), parameter });
        let hole = format!("{HOLE}{}{HOLE}", self.holes.len() - 1);
        let brackets = if role == Role::Array { "[]" } else { "" };
        let (other, _) = self.type_of(kind);
        match dice.below(24) {
            _ if role == Role::List => hole,
            0 | 1 => format!("{hole}::{other}{brackets}"),
            2 => format!("CAST({hole} AS {name}{brackets})"),
            3 => format!("({hole})"),
            _ => hole,
        }
    }

    fn value(&mut self, column: &Column) -> String {
        self.hole(column.kind, Role::Single)
    }

    /// The column, or now and then an expression over it that may or may not keep its value.
    fn operand(&self, column: &Column) -> String {
        let forms = match column.kind {
            Kind::Integer if self.dice.percent(5) => "@::bigint | @::numeric | (@)",
            _ if !self.traps.lay(Trap::Operand) => "@",
            Kind::Integer => {
                "@::int2 | CAST(@ AS int) | (@ - 5) | coalesce(@, 1) | (@ % 4) | \
                 (@ / 2.0)::int | @::text::int | (SELECT @)"
            }
            Kind::Caseless => "@::text | @::varchar | @::bpchar | @::varchar(1) | lower(@)",
            Kind::Text => {
                "@::text | @::varchar | @::bpchar | @::varchar(2) | @::varchar(2) | @::char(2) | @ COLLATE \"C\" | \
                 @::public.citext"
            }
            Kind::Numeric => "@::numeric | @::int | @::numeric(3) | round(@)",
            Kind::Date => "@::date | @::timestamp | (@ - 3)",
            Kind::Instant => "@::timestamptz | @::timestamp | @::date | @::timestamptz(0)",
            _ => "(@)",
        };
        self.dice.one_of(forms).replace('@', &column.sql)
    }

    /// A condition that lists values of the column.
    fn lookup(&mut self, column: &Column) -> String {
        let (dice, name) = (self.dice, self.operand(column));
        match dice.below(16) {
            0 | 1 => format!("{} = {name}", self.value(column)),
            2 | 3 => format!("{name} IN ({})", self.hole(column.kind, Role::List)),
            4 => format!("{name} IN ({}, {})", self.value(column), self.value(column)),
            5 => format!("{name} = ANY ({})", self.hole(column.kind, Role::Array)),
            6 => {
                let (first, second) = (self.value(column), self.value(column));
                format!(
                    "{name} = ANY (ARRAY[{first}, {second}]::{}[])",
                    self.type_of(column.kind).0
                )
            }
            7 => format!("({name} = {} OR {name} = {})", self.value(column), self.value(column)),
            8 | 9 if matches!(column.kind, Kind::Integer | Kind::Date | Kind::Numeric) => {
                let (low, high) = (self.value(column), self.hole(column.kind, Role::Upper));
                let form = dice.one_of(
                    "@ BETWEEN < AND > | @ BETWEEN < AND > | @ ≥ < AND @ ≤ > | < ≤ @ AND > ≥ @ | @ ≻ < AND @ ≤ > | \
                     > ≻ @ AND @ ≥ < | @ BETWEEN SYMMETRIC > AND < | @ NOT BETWEEN < AND > | (@ ≥ < OR @ ≤ >)",
                );
                let form = form.replace('<', &low).replace('>', &high).replace('@', &name);
                form.replace('≥', ">=").replace('≤', "<=").replace('≻', ">")
            }
            8..12 if column.kind == Kind::Boolean => dice
                .one_of("@ | @ IS TRUE | NOT @ | @ IS FALSE | @ IS NOT FALSE")
                .replace('@', &name),
            10 | 11 if self.traps.lay(Trap::Comparison) => {
                let form = dice.one_of(
                    "@ <> # | @ NOT IN (#) | @ IS NOT DISTINCT FROM # | @ = NULL | @ IS NULL | @ <= # | \
                     @ IN (#, NULL) | @ IN (#, @) | @ = ALL (SELECT @ WHERE @ = #) | (@, 1) <= (#, 2)",
                );
                form.replace('#', &self.value(column)).replace('@', &name)
            }
            12 if self.traps.lay(Trap::Quantifier) => {
                let comparison = dice.one_of("<> ALL | <> ANY | > ANY | <= ALL | = ALL");
                format!("{name} {comparison} ({})", self.hole(column.kind, Role::Array))
            }
            _ => format!("{name} = {}", self.value(column)),
        }
    }

    /// A condition on both columns of the composite key.
    fn pair(&mut self, x: &Column, y: &Column) -> String {
        let form = self.dice.one_of(
            "(X, Y) = (#, #) | (Y, X) IN ((#, #), (#, #)) | X = # AND Y = # | X IN (#, #) AND Y = # | \
             (X = # AND Y = # OR Y = # AND X = #) | X = # AND (Y = # OR Y = #) | (X = # OR Y = #) | \
             ROW(X, ROW(Y, 1)) = ROW(#, ROW(#::int, 1)) | (X, Y) >= (#, #) AND (X, Y) <= (#, #)",
        );
        let expand = |c: char| match c {
            'X' => x.sql.clone(),
            'Y' => y.sql.clone(),
            '#' => self.value(x),
            _ => c.into(),
        };
        form.chars().map(expand).collect()
    }

    fn plain_entry(&mut self, columns: &[Column]) -> String {
        let dice = self.dice;
        let part = |origin| columns.iter().find(|column| column.origin == origin);
        if let (Some(x), Some(y), true) = (part("p.x"), part("p.y"), dice.percent(60)) {
            return self.pair(x, y);
        }
        let column =
            dice.find(columns, Column::is_entry).filter(|_| !self.traps.lay(Trap::OtherColumn));
        self.lookup(column.unwrap_or(dice.pick(columns)))
    }

    /// Mostly a condition that makes an entry point of one of `columns`.
    pub fn entry(&mut self, columns: &[Column], scope: &[Column]) -> String {
        let mut condition = self.plain_entry(columns);
        if self.dice.percent(15) {
            let others = if self.traps.lay(Trap::OtherColumn) { scope } else { columns };
            condition = format!("({condition} OR {})", self.entry(others, scope));
        }
        self.disguise(condition, scope)
    }

    /// Mostly a condition that follows an RCC from one of `from` to one of `to`.
    pub fn link(&mut self, from: &[Column], to: &[Column]) -> String {
        let dice = self.dice;
        let find = |columns: &[Column], origin| {
            dice.find(columns, |column| column.origin == origin).cloned()
        };
        let mut pairs: Vec<_> = RCCS
            .iter()
            .filter_map(|(source, target)| find(from, *source).zip(find(to, *target)))
            .collect();
        let composite =
            pairs.iter().filter(|(_, target)| target.origin.starts_with("p.")).count() == 2;
        if composite && !self.traps.lay(Trap::OtherColumn) {
            pairs.retain(|(_, target)| target.origin.starts_with("p."));
        } else if !pairs.is_empty() && !self.traps.lay(Trap::OtherColumn) {
            let simple = dice.find(&pairs, |(_, target)| !target.origin.starts_with("p."));
            pairs = vec![simple.unwrap_or(&pairs[0]).clone()];
        } else {
            let target = dice
                .find(to, |column| column.is_entry() && dice.percent(80))
                .unwrap_or(dice.pick(to));
            let source = dice.find(from, |column| column.kind == target.kind);
            pairs = vec![source.map_or_else(
                || (self.integer(from), self.integer(to)),
                |source| (source.clone(), target.clone()),
            )];
        }
        let equal = |(source, target): &(Column, Column)| {
            let forms = if self.traps.lay(Trap::Comparison) {
                "@ IS NOT DISTINCT FROM # | @ >= # | @ = ANY (ARRAY[#]) | @ IN (#, @) | (@ = # OR # IS NULL)"
            } else {
                "@ = # | # = @ | @ = # | @ IN (#) | (@, 1) = (#, 1)"
            };
            dice.one_of(forms)
                .replace('@', &self.operand(target))
                .replace('#', &self.operand(source))
        };
        let condition = pairs.iter().map(equal).collect::<Vec<_>>().join(" AND ");
        self.disguise(condition, &[from, to].concat())
    }

    /// A condition that anchors nothing.
    pub fn filter(&mut self, scope: &[Column]) -> String {
        let (column, form) = (self.integer(scope), self.dice.one_of(
            "@ > # | @ <> # | @ IS NULL | @ IS NOT NULL | @ % 2 = 0 | @ < # + 8 | coalesce(@, 0) < 9 | @ >= ~",
        ));
        let form =
            if form.contains('#') { form.replace('#', &self.value(&column)) } else { form.into() };
        form.replace('@', &column.sql).replace('~', &self.integer(scope).sql)
    }

    /// A condition on a padded column, which mostly drops the padded rows.
    pub fn on_padded(&mut self, padded: &[Column]) -> String {
        let forms = if self.traps.lay(Trap::Padding) { LENIENT } else { STRICT };
        self.dice.one_of(forms).replace('@', &self.integer(padded).sql)
    }

    fn disguise(&mut self, condition: String, scope: &[Column]) -> String {
        let forms = match self.dice.below(100) {
            _ if self.traps.lay(Trap::Spoiled) => SPOILING,
            _ if self.traps.lay(Trap::Enclosed) => ENCLOSING,
            0..12 => KEEPING,
            _ => return condition,
        };
        self.dice.one_of(forms).replace('#', &self.filter(scope)).replace('@', &condition)
    }

    /// A condition with a subquery over further tables.
    pub fn subquery(&mut self, scope: &[Column]) -> String {
        let dice = self.dice;
        if dice.percent(35) {
            let form = dice.one_of(
                "EXISTS (@) | NOT EXISTS (@) | (SELECT count(*) FROM (@) q) > 1 | (EXISTS (@) OR #)",
            );
            return form
                .replace('#', &self.filter(scope))
                .replace('@', &self.query(scope, &[]).sql);
        }
        // The subquery is the source of an RCC into the outer table, or its target.
        let (outer, correlated) = (self.integer(scope), dice.percent(20));
        let inner = self.query(if correlated { scope } else { &[] }, scope);
        let along = |a: &Column, b: &Column| {
            RCCS.iter().any(|&rcc| rcc == (a.origin, b.origin) || rcc == (b.origin, a.origin))
        };
        let fitting =
            dice.find(scope, |column| inner.columns.iter().any(|other| along(column, other)));
        let outer = fitting.unwrap_or(&outer);
        let chosen =
            dice.find(&inner.columns, |column| along(outer, column)).unwrap_or(&inner.columns[0]);
        let form = dice.one_of(if inner.open && !self.traps.lay(Trap::Subquery) {
            "# IN (@) | # = ANY (@) | # IN (@) IS TRUE"
        } else {
            "# IN (@) | # IN (@) | # NOT IN (@) | (# IN (@)) IS NULL | # = ALL (@) | # > ANY (@) | \
             (# IN (@) OR # < 3) | NOT # IN (@) | # = ANY (ARRAY(@)) | (# IN (@)) IS FALSE"
        });
        let condition = form.replace('#', &outer.sql);
        if dice.percent(15) && (!inner.open || self.traps.lay(Trap::Subquery)) {
            let other = self.integer(scope).sql;
            return format!(
                "({}, {other}) IN (SELECT {}, y FROM ({}) q)",
                outer.sql, chosen.name, inner.sql
            );
        }
        let filter =
            if inner.open && !leads(std::slice::from_ref(outer), std::slice::from_ref(chosen)) {
                format!(" WHERE {}", self.entry(&inner.columns, &inner.columns))
            } else {
                String::new()
            };
        condition.replace('@', &format!("SELECT {} FROM ({}) q{filter}", chosen.name, inner.sql))
    }
}
