//! The allow-lists of what the store may hold and compute: types, extensions, index methods and the
//! expressions of generated columns. `docs/trust.md` gives the reasons for what is left out.
//!
//! A value reaches the store as text, so a type is listed only if reading what it prints gives the
//! same value again. `xml` does not: it prints `<?xml version="1.0"?><a/>` as `<a/>`, and a cast to
//! `text` shows the difference. A column that fails a list is *opaque*: queries that use it are
//! relayed, and the table's other columns still hit.

use super::{Catalog, Column, FIRST_USER_OID, Generated, Relation, Type, oid};
use crate::config::quote;

/// The built-in types that lose nothing, under the fixed settings of our own connections.
const LOSSLESS: [&str; 8] = [
    // These print every digit. Floats do so with `extra_float_digits = 3`, and money in the C locale.
    "bool int2 int4 int8 numeric float4 float8 money",
    // These print their characters or their bits.
    "text varchar bpchar name char refcursor bytea bit varbit uuid",
    // With ISO dates in UTC, and intervals in PostgreSQL's own style, no field is left out.
    "date time timetz timestamp timestamptz interval",
    // `json` is its text, and the others are normalised as they are read.
    "json jsonb jsonpath tsvector inet cidr macaddr macaddr8",
    // The geometric types are made of floats.
    "point line lseg box path polygon circle",
    // Ranges print their bounds, whose types are listed above.
    "int4range int8range numrange daterange tsrange tstzrange",
    "int4multirange int8multirange nummultirange datemultirange tsmultirange tstzmultirange",
    // These are numbers, which are not looked up in the catalog.
    "oid xid xid8 cid tid pg_lsn pg_snapshot txid_snapshot int2vector oidvector",
];

/// An extension, those of its types that lose nothing, and the functions and operators that the
/// store may run. `None` stands for all that are immutable.
const EXTENSIONS: [(&str, &str, Option<&str>); 6] = [
    ("citext", "citext", None),
    ("hstore", "hstore", None),
    ("ltree", "ltree lquery", None),
    ("cube", "cube", None),
    ("vector", "vector halfvec sparsevec", None),
    // Most of PostGIS reads `spatial_ref_sys`, of which the store has its own, or calls GEOS and
    // PROJ, whose versions the extension's does not fix.
    (
        "postgis",
        "geometry geography",
        Some(
            "= <> < > <= >= st_x st_y st_z st_m st_srid st_astext st_asewkt st_asbinary st_asewkb \
             geometrytype st_geometrytype st_npoints",
        ),
    ),
];

/// The index methods that return exactly the rows that a scan would. The store builds no other.
const EXACT_INDEXES: &str = "btree hash gin gist spgist brin";

/// The nodes of an expression that compute from their operands alone. The last five are
/// PostgreSQL 14's names for some of the others.
const PURE_NODES: &str = "VAR CONST FUNCEXPR OPEXPR BOOLEXPR RELABELTYPE COERCEVIAIO \
    COERCETODOMAIN CASEEXPR CASEWHEN CASETESTEXPR COALESCEEXPR MINMAXEXPR NULLIFEXPR NULLTEST \
    BOOLEANTEST DISTINCTEXPR SCALARARRAYOPEXPR ARRAYEXPR SUBSCRIPTINGREF CASE WHEN COALESCE MINMAX ARRAY";

/// The built-in operators and functions whose result is the same at any time, in any session.
/// "Immutable" promises less: `to_tsvector('english', …)` reads a configuration that can be altered.
const PURE_CALLS: &str = "+ - * / % ^ & | # << >> = <> < > <= >= || ~~ !~~ ~~* !~~* ~ ~* !~ !~* \
    -> ->> #> #>> @> <@ ? bool int2 int4 int8 numeric float4 float8 text varchar bpchar date time \
    timestamp interval abs ceil ceiling floor round trunc sign mod div sqrt length char_length \
    character_length octet_length lower upper initcap btrim ltrim rtrim left right substr substring \
    position strpos replace split_part starts_with repeat lpad rpad reverse translate regexp_replace \
    md5 sha224 sha256 sha384 sha512 encode decode array_length cardinality string_to_array \
    date_part extract date_trunc make_date make_interval int4range int8range numrange daterange \
    tsrange tstzrange jsonb_typeof jsonb_array_length jsonb_extract_path jsonb_extract_path_text";

/// The types that a generated column may convert to text. PostgreSQL allows more, although their
/// text depends on a setting of the session that wrote the row: `bytea` on `bytea_output`, and all
/// that is made of floats on `extra_float_digits`.
const PRINTED_ALIKE: &str = "bool int2 int4 int8 numeric text varchar bpchar name char bit varbit \
    uuid date time timestamp timestamptz interval json jsonb inet cidr macaddr macaddr8 citext hstore ltree";

/// The types that an intermediate result may have in such an expression, by OID: `bool`, the
/// integers, `numeric`, strings and JSON.
const PRINTED_ALIKE_OIDS: [u32; 10] = [16, 20, 21, 23, 1700, 25, 1042, 1043, 114, 3802];

/// Whether a list of words that are separated by spaces has this one.
pub fn among(list: &str, name: &str) -> bool {
    list.split(' ').any(|known| known == name)
}

/// Whether the store may run this function or operator of an extension that it has.
pub fn is_listed_call(extension: &str, name: &str) -> bool {
    let lists = |calls: Option<&str>| calls.is_none_or(|calls| among(calls, name));
    EXTENSIONS.iter().any(|(known, _, calls)| *known == extension && lists(*calls))
}

/// Whether nothing in the extension depends on a table or a library of its own.
pub fn is_self_contained(extension: &str) -> bool {
    EXTENSIONS.iter().any(|(known, _, calls)| *known == extension && calls.is_none())
}

/// Whether an index of this access method finds exactly the rows that a scan would.
pub fn is_exact_index(method: &str) -> bool {
    among(EXACT_INDEXES, method)
}

impl Catalog {
    /// Whether the type is on the allow-list of those that survive a trip as text. The types inside
    /// it are not looked at: [`Self::unlisted_type`] does that.
    pub fn is_listed(&self, oid: u32) -> bool {
        let Some(Type { kind, inner, name, extension, labels, .. }) = self.types.get(&oid) else {
            return false;
        };
        match (kind, inner, extension) {
            (_, Some(_), _) | ('c', ..) => true,
            ('e', ..) => labels.iter().all(|label| self.encoding().keeps(label)),
            _ if oid < FIRST_USER_OID => LOSSLESS.iter().any(|list| among(list, name)),
            (_, _, Some(extension)) => (EXTENSIONS.iter())
                .any(|(known, types, _)| *known == extension.name && among(types, name)),
            _ => false,
        }
    }

    /// The first type in the column that is not known to lose nothing.
    pub fn unlisted_type(&self, column: &Column) -> Option<&Type> {
        self.types_in(column).find(|(oid, _)| !self.is_listed(*oid)).map(|(_, found)| found)
    }

    /// Whether the column's text tells one value from another, for as long as the row exists.
    /// That of a `regclass` does not: it changes when the table that it names is renamed.
    pub fn can_name_rows(&self, column: &Column) -> bool {
        self.types_in(column).all(|(oid, found)| self.is_listed(oid) || "rmt".contains(found.kind))
    }

    fn types_in(&self, column: &Column) -> impl Iterator<Item = (u32, &Type)> {
        let mut oids = Vec::new();
        self.type_closure(column.type_oid, &mut oids);
        oids.into_iter().map(|oid| (oid, &self.types[&oid]))
    }

    /// Whether the store would get the backend's value by computing the expression again.
    pub fn is_pure(&self, relation: &Relation, generated: &Generated) -> bool {
        let Generated { nodes, calls, types, inputs, uniform, expression, .. } = generated;
        let prints = nodes.iter().any(|node| node == "COERCEVIAIO")
            || calls.iter().flatten().any(|call| call == "||");
        // A system column such as `tableoid` has a negative number, and so is not found.
        let is_held = |number: &i16| {
            let input = relation.columns.iter().find(|column| column.number == *number);
            input.is_some_and(|input| self.store_type(input).is_ok())
        };
        let Some(text) = expression else { return false };
        let mut parts = Vec::new();
        for &oid in types {
            self.type_closure(oid, &mut parts);
        }
        let is_fit = |found: &Type| {
            // A cast to a domain runs its constraints, which may call anything.
            let is_named = || {
                [&found.name, &quote(&found.name)]
                    .iter()
                    .any(|name| text.contains(&format!(".{name}")))
            };
            let is_made_of_others = found.inner.is_some() || "ce".contains(found.kind);
            !(found.kind == 'd' && is_named())
                && (!prints || is_made_of_others || among(PRINTED_ALIKE, &found.name))
        };
        // The catalog describes only the types of columns. An intermediate result may have another
        // type, which must then be built in.
        let is_known = |oid: &u32| {
            self.types.contains_key(oid)
                || (*oid < FIRST_USER_OID && (!prints || PRINTED_ALIKE_OIDS.contains(oid)))
        };
        // `date_trunc` of a `timestamptz` takes a time zone, whose rules may differ in the store.
        let is_zoned = types.contains(&oid::TIMESTAMPTZ)
            && calls.iter().flatten().any(|call| call == "date_trunc");
        *uniform
            && !is_zoned
            && !self.drifted.contains(&generated.id)
            && self.encoding().keeps(text)
            && nodes.iter().all(|node| among(PURE_NODES, node))
            && calls.iter().all(|call| call.as_ref().is_some_and(|name| among(PURE_CALLS, name)))
            && types.iter().all(is_known)
            && parts.iter().all(|oid| is_fit(&self.types[oid]))
            && !types
                .iter()
                .chain(&parts)
                .any(|oid| oid::LOCAL.iter().any(|local| local.contains(oid)))
            && inputs.iter().all(is_held)
    }

    /// The column's type in the store, as SQL, or why the column is opaque.
    pub fn store_type(&self, column: &Column) -> Result<String, String> {
        if column.computed().is_some_and(|it| self.drifted.contains(&it.id)) {
            return Err("some of its values may not be what its expression gives today".into());
        } else if column.computed().is_some_and(|it| !self.mirrored.computed.contains(&it.id)) {
            return Err(
                "it is generated by an expression that the store may compute otherwise".into()
            );
        }
        self.value_type(column)
    }

    /// Like [`Self::store_type`], but without asking whether the store can compute a generated
    /// column.
    pub fn value_type(&self, column: &Column) -> Result<String, String> {
        if let Some(unlisted) = self.unlisted_type(column) {
            return Err(format!(
                "the text of type {} is not known to keep every value",
                unlisted.name
            ));
        }
        let spelled =
            self.spell(column).filter(|spelled| !self.mirrored.refused_types.contains(spelled));
        let spelled = spelled.ok_or_else(|| format!("the store lacks type {}", column.spelled))?;
        match &column.collation {
            None => Ok(spelled),
            Some(it) if it.built_in && self.mirrored.collations.contains(&it.name) => {
                Ok(format!("{spelled} COLLATE pg_catalog.{}", quote(&it.name)))
            }
            Some(it) => Err(format!("the store lacks collation {}", it.name)),
        }
    }

    /// The store's name for the column's type, with its modifier.
    pub fn spell(&self, column: &Column) -> Option<String> {
        self.spell_type(column.type_oid, &column.spelled)
    }

    fn spell_type(&self, oid: u32, spelled: &str) -> Option<String> {
        let found = self.types.get(&oid)?;
        match (found.kind, found.inner) {
            // A domain's constraints held on the backend, so the store needs only its base type.
            ('d', Some(base)) => self.spell_type(base, found.base_spelled.as_ref()?),
            (_, Some(element)) => {
                let element = self.spell_type(element, spelled.strip_suffix("[]")?)?;
                // Without its domain, an array of arrays would be one array of two dimensions.
                (!element.ends_with("[]")).then(|| element + "[]")
            }
            // From 15 on, a `"char"` beyond ASCII is printed as `\351`, which 14 reads as `\`.
            _ if found.name == "char" && self.mirrored.major == 14 && self.server.major > 14 => {
                None
            }
            _ if oid < FIRST_USER_OID => Some(spelled.into()),
            _ => self.mirrored.types.contains_key(&oid).then(|| spelled.into()),
        }
    }

    /// Fills in [`Self::mirrored`] without a store to survey, by assuming that the store would
    /// reproduce all that the allow-lists permit.
    pub fn assume_like_store(&mut self) {
        let listed = self.types.keys().filter(|&&oid| self.is_listed(oid));
        self.mirrored.types = listed.map(|&oid| (oid, oid)).collect();
        let extensions =
            self.mirrored.types.keys().filter_map(|oid| self.types[oid].extension.as_ref());
        self.mirrored.extensions = extensions.map(|extension| extension.name.clone()).collect();
        (self.mirrored.default_collation, self.mirrored.major) = (true, self.server.major);
        let columns =
            || self.relations.iter().flat_map(|it| it.columns.iter().map(move |c| (it, c)));
        let collations = columns().filter_map(|(_, column)| column.collation.as_ref());
        self.mirrored.collations =
            collations.filter(|it| it.deterministic).map(|it| it.name.clone()).collect();
        let pure = columns().filter_map(|(relation, column)| {
            let will_stream = |it: &Generated| it.stored && self.server.major >= 18;
            column.computed().filter(|it| will_stream(it) || self.is_pure(relation, it))
        });
        self.mirrored.computed = pure.map(|generated| generated.id).collect();
    }
}
