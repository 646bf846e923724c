//! What two right replies to a statement have in common, which is all that a sample may compare.
//!
//! The backend may read rows in another order each time. This goes by words alone, and so sees less than
//! the analysis does: it never counts on an `ORDER BY`.

use super::words::Words;
use crate::catalog::among;
use crate::sql::Likeness;

/// Of several values that are equal and yet look different, such as 1.0 and 1.00, these pick any.
const PICKS: &str = "distinct group union intersect except min max";

/// These keep some of the rows, whichever come first.
const LIMITS: &str = "limit offset fetch";

/// Parts of the names of the functions whose value can depend on the order of rows. Floating-point sums do.
const ORDERED: &str = "agg sum avg stddev var_ variance corr regr_ mode percentile st_collect st_union \
    st_memunion st_makeline st_cluster st_polygonize st_asmvt st_asgeobuf st_asflatgeobuf";

/// What two right replies have in common, as far as one of their texts tells. `is_outermost` is whether
/// it is the statement's own.
pub fn of(words: &Words<'_>, is_outermost: bool) -> Option<Likeness> {
    let (mut likeness, mut inside_until) = (Likeness::Rows, 0);
    for at in 0..words.tokens.len() {
        let (keyword, opens) = (words.keyword(at), words.is(at + 1, "("));
        if words.is(at, "(") {
            inside_until = inside_until.max(words.partner(at));
        }
        let is_ordered = |name: &str| ORDERED.split(' ').any(|part| name.contains(part));
        // What an inner query picks may decide how many rows the outer one finds.
        if (among(LIMITS, keyword) && (!is_outermost || at < inside_until))
            || (opens && (keyword == "array" || words.name(at).is_some_and(|it| is_ordered(&it))))
            || keyword == "over"
            || words.follows(at + 1, &["distinct", "on"])
        {
            return None;
        } else if among(LIMITS, keyword) || among(PICKS, keyword) {
            likeness = Likeness::Count;
        }
    }
    Some(likeness)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::lexer::tokens;

    #[test]
    fn only_what_no_order_of_reading_can_change_is_compared() {
        let (rows, count) = (Some(Likeness::Rows), Some(Likeness::Count));
        for (sql, outermost, inner) in [
            ("SELECT count(*), summary FROM t WHERE a IN (SELECT b FROM u)", rows, rows),
            ("SELECT a FROM t GROUP BY a", count, count),
            ("SELECT (a) FROM t ORDER BY a LIMIT 3", count, None),
            ("SELECT * FROM (SELECT (a) FROM t LIMIT 3) s WHERE a > 1", None, None),
            ("SELECT pg_catalog.string_agg(a, ',') FROM t", None, None),
            ("SELECT ARRAY(SELECT a FROM t)", None, None),
            ("SELECT DISTINCT ON (a) b FROM t", None, None),
            ("SELECT row_number() OVER () FROM t", None, None),
        ] {
            let tokens = tokens(sql).unwrap();
            let words = Words::new(&tokens).unwrap();
            assert_eq!([of(&words, true), of(&words, false)], [outermost, inner], "{sql}");
        }
    }
}
