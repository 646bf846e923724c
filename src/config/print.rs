//! Groups as the TOML that [`super::Config`] reads.

use super::group::{FillColumn, Group};

/// A list that is longer than this goes on several lines.
const WIDTH: usize = 100;

/// A TOML string on one line. JSON's escapes are TOML's too.
pub fn toml_string(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}

impl Group {
    /// The `[[group]]` section, without a line break at its end. It has no `name` if that is empty.
    pub fn to_toml(&self) -> String {
        let mut lines = vec!["[[group]]".to_owned()];
        lines
            .extend((!self.name.is_empty()).then(|| format!("name = {}", toml_string(&self.name))));
        let rccs =
            self.rccs.iter().map(|it| toml_string(&format!("{} -> {}", it.source, it.target)));
        let [whole, watch] = [&self.whole, &self.watch].map(|tables| {
            tables.iter().map(|(table, _)| toml_string(&table.to_string())).collect()
        });
        let fill = self.fill.iter().map(fill_column).collect();
        for (key, items) in
            [("fill", fill), ("rcc", rccs.collect()), ("whole", whole), ("watch", watch)]
        {
            lines.extend(list(key, items));
        }
        if self.max_fill_rows != Self::empty(String::new()).max_fill_rows {
            lines.push(format!("max_fill_rows = {}", self.max_fill_rows));
        }
        lines.extend(self.recursive.then(|| "recursive = true".into()));
        lines.join("\n")
    }
}

fn fill_column(FillColumn { column, only, except, .. }: &FillColumn) -> String {
    let column = toml_string(&column.to_string());
    let (key, values) = match only {
        Some(only) => ("only", only),
        None if except.is_empty() => return column,
        None => ("except", except),
    };
    let value =
        |parts: &Vec<String>| match &parts.iter().map(|it| toml_string(it)).collect::<Vec<_>>()[..]
        {
            [single] => single.clone(),
            parts => format!("[{}]", parts.join(", ")),
        };
    format!(
        "{{ column = {column}, {key} = [{}] }}",
        values.iter().map(value).collect::<Vec<_>>().join(", ")
    )
}

/// The lines of `key = [items]`. An RCC gets a line of its own, and names share theirs.
fn list(key: &str, items: Vec<String>) -> Vec<String> {
    let short = format!("{key} = [{}]", items.join(", "));
    if short.len() <= WIDTH {
        return (!items.is_empty()).then_some(short).into_iter().collect();
    }
    let mut lines = vec![format!("{key} = [")];
    for item in items {
        match &mut lines[..] {
            [_, .., last] if key != "rcc" && last.len() + item.len() < WIDTH => {
                *last = format!("{last} {item},");
            }
            _ => lines.push(format!("  {item},")),
        }
    }
    lines.push("]".into());
    lines
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, Source};

    #[test]
    fn a_printed_group_is_read_back_as_it_was() {
        let names: Vec<_> = (0..30).map(|number| format!("'table_{number}'")).collect();
        let text = format!(
            "[[group]]\nname = 'a \"b\"'\nrecursive = true\nmax_fill_rows = 7\nwhole = [{}]\nwatch = ['\"Ö.x\".log']\n\
             rcc = ['t(a, b) -> u(c, d)']\n\
             fill = ['t.id', {{ column = 't(a, b)', only = [[1, 'x']] }}, {{ column = 'u.c', except = [2] }}]",
            names.join(", ")
        );
        let print = |text: String| {
            let backend = Some("postgres://u@localhost/d?sslmode=disable".into());
            let config =
                Config::from_source(&Source { path: "a.toml".into(), text }, backend).unwrap();
            assert_eq!(config.groups[0].whole.len(), 30);
            config.groups[0].to_toml()
        };
        let printed = print(text);
        assert_eq!(print(printed.clone()), printed);
        for part in [
            r#"only = [["1", "x"]]"#,
            r#"except = ["2"]"#,
            "recursive",
            "= 7",
            "t(a, b) -> u(c, d)",
            "Ö.x",
        ] {
            assert!(printed.contains(part), "{part} in {printed}");
        }
    }
}
