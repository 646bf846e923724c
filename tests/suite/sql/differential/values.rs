//! Values: the holes in a generated statement, and how they are filled for one execution.

use super::dice::Dice;
use crate::harness::client::query;
use crate::harness::extended::{
    bind_formats, describe_portal, describe_statement, execute, parse_typed, sync,
};

/// It stands on both sides of a hole's number.
pub const HOLE: char = '§';

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Text,
    Caseless,
    Numeric,
    Date,
    Uuid,
    Boolean,
    Mood,
    Instant,
}

impl Kind {
    pub fn of(column: &str) -> Self {
        match column {
            "t" | "ch" | "v" => Self::Text,
            "e" => Self::Caseless,
            "n" => Self::Numeric,
            "d" => Self::Date,
            "u" => Self::Uuid,
            "f" => Self::Boolean,
            "m" => Self::Mood,
            "z" => Self::Instant,
            _ => Self::Integer,
        }
    }

    /// Types to cast a value to, and the OIDs to declare it as. The last of each compares otherwise.
    pub fn types(self) -> &'static [(&'static str, u32)] {
        match self {
            Self::Integer => {
                &[("int", 23), ("bigint", 20), ("int2", 21), ("numeric", 1700), ("float8", 701)]
            }
            Self::Text => &[("text", 25), ("varchar", 1043), ("bpchar", 1042)],
            Self::Caseless => {
                &[("public.citext", 0), ("text", 25), ("varchar", 1043), ("bpchar", 1042)]
            }
            Self::Numeric => &[("numeric", 1700), ("decimal", 1700), ("float4", 700)],
            Self::Date => &[("date", 1082), ("pg_catalog.date", 1082), ("timestamp", 1114)],
            Self::Uuid => &[("uuid", 2950)],
            Self::Boolean => &[("bool", 16)],
            Self::Mood => &[("public.mood", 0)],
            Self::Instant => {
                &[("timestamptz", 1184), ("timestamp with time zone", 1184), ("timestamp", 1114)]
            }
        }
    }

    /// The `n`th value of the kind, in one of its spellings.
    fn spell(self, n: usize, dice: &Dice) -> String {
        let (month, day) = if n > 3 { (3, n - 3) } else { (2, 26 + n) };
        match (self, dice.below(20)) {
            (Self::Integer, 0) => format!("0{n}"),
            (Self::Integer, _) => n.to_string(),
            (Self::Text, 0) => format!("k{n} "),
            (Self::Caseless, 0..10) => format!("K{n}"),
            (Self::Text | Self::Caseless, _) => format!("k{n}"),
            (Self::Numeric, 0) => format!("{}e-1", n * 5),
            (Self::Numeric, zeros) => format!("{}.{}{}", n / 2, n % 2 * 5, "0".repeat(zeros % 3)),
            (Self::Date, 0) => format!("2024{month:02}{day:02}"),
            (Self::Date, 1 | 2) => format!("2024-{month:02}-{day:02} 23:00-05"),
            (Self::Date, _) => format!("2024-{month:02}-{day:02}"),
            (Self::Uuid, 0..4) => format!("{{ABCDEF00{n:024}}}"),
            (Self::Uuid, _) => format!("abcdef00-0000-0000-0000-{n:012}"),
            (Self::Boolean, _) => {
                dice.one_of(if n < 3 { "t | true | ON | 1" } else { "f | no" }).into()
            }
            (Self::Mood, _) => format!("m{n}"),
            (Self::Instant, 0..3) => format!("2024-03-10 {n:02}:30"),
            (Self::Instant, 3..6) => format!("2024-03-10T{:02}:00:00.0+02:30", n + 3),
            (Self::Instant, _) => format!("2024-03-10 {n:02}:30:00Z"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Single,
    Array,
    /// The items of an `IN`, whose number differs between executions.
    List,
    /// The upper end of a range whose lower end is the hole before.
    Upper,
}

pub struct Hole {
    pub kind: Kind,
    pub role: Role,
    /// Whether a number is written as a string.
    pub quoted: bool,
    /// Its declared type, if it is a parameter of the extended protocol.
    pub parameter: Option<u32>,
}

pub struct Template {
    pub text: String,
    pub holes: Vec<Hole>,
    pub extended: bool,
    pub binary_results: bool,
    /// Whether it fixes the order of its rows.
    pub ordered: bool,
}

/// The messages of one execution.
pub struct Request {
    pub bytes: Vec<u8>,
    pub shown: String,
}

impl Template {
    /// The values for each hole: mostly of the few that are loaded. `None` is NULL.
    fn values(&self, dice: &Dice) -> Vec<Vec<Option<String>>> {
        let daring = dice.percent(25);
        let draw = |kind| match kind {
            _ if daring && dice.percent(50) => 1 + dice.below(17),
            Kind::Integer => 1 + dice.below(3),
            _ => 1 + dice.below(2),
        };
        let mut last = 1;
        let mut value = |hole: &Hole| {
            last = if hole.role == Role::Upper {
                (last + dice.below(3)).min(18)
            } else {
                draw(hole.kind)
            };
            if hole.role == Role::Array {
                let element = |_| format!("\"{}\"", hole.kind.spell(draw(hole.kind), dice));
                let elements: Vec<_> = (0..dice.below(4)).map(element).collect();
                return Some(format!("{{{}}}", elements.join(", ")));
            }
            (hole.parameter.is_none() || !dice.percent(3)).then(|| hole.kind.spell(last, dice))
        };
        let count = |hole: &Hole| if hole.role == Role::List { 1 + dice.below(5) } else { 1 };
        self.holes.iter().map(|hole| (0..count(hole)).map(|_| value(hole)).collect()).collect()
    }

    pub fn fill(&self, dice: &Dice) -> Request {
        let values = self.values(dice);
        let (mut sql, mut parameters) = (String::new(), Vec::<(u32, Option<&str>)>::new());
        for (at, part) in self.text.split(HOLE).enumerate() {
            let Some(number) = part.parse::<usize>().ok().filter(|_| at % 2 == 1) else {
                sql += part;
                continue;
            };
            let hole = &self.holes[number];
            let bare =
                matches!(hole.kind, Kind::Integer | Kind::Numeric) && hole.role != Role::Array;
            let write = |value| match hole.parameter {
                Some(oid) => {
                    parameters.push((oid, value));
                    format!("${}", parameters.len())
                }
                None if bare && !hole.quoted => String::from(value.unwrap()),
                None => format!("'{}'", value.unwrap()),
            };
            sql += &values[number]
                .iter()
                .map(Option::as_deref)
                .map(write)
                .collect::<Vec<_>>()
                .join(", ");
        }
        if !self.extended {
            return Request { bytes: query(&sql), shown: sql };
        }
        let binary = dice.percent(40);
        let encode = |&(oid, value): &(u32, Option<&str>)| {
            let number = value.and_then(|text| text.parse::<i16>().ok()).filter(|_| binary);
            match (oid, number) {
                (21, Some(number)) => (1, Some(number.to_be_bytes().to_vec())),
                (23, Some(number)) => (1, Some(i32::from(number).to_be_bytes().to_vec())),
                (20, Some(number)) => (1, Some(i64::from(number).to_be_bytes().to_vec())),
                _ => (u16::from(binary && matches!(oid, 25 | 1042 | 1043)), value.map(Into::into)),
            }
        };
        let (formats, encoded): (Vec<u16>, Vec<_>) = parameters.iter().map(encode).unzip();
        let encoded: Vec<_> = encoded.iter().map(Option::as_deref).collect();
        let types: Vec<_> = parameters.iter().map(|(oid, _)| *oid).collect();
        let bind = bind_formats("", "", &formats, &encoded, &[self.binary_results.into()]);
        Request {
            bytes: [
                parse_typed("", &sql, &types),
                if dice.percent(30) { describe_statement("") } else { Vec::new() },
                bind,
                describe_portal(""),
                execute("", 0),
                sync(),
            ]
            .concat(),
            shown: format!("{sql}\nwith {parameters:?} in formats {formats:?}"),
        }
    }
}
