//! The allow-lists of what a kept reply may be computed with. `docs/trust.md` gives the reasons.

use crate::catalog::{among, oid};

/// The keywords that can stand before a parenthesis, and call nothing but built-in code that
/// computes from its operands.
pub const SYNTAX: &str = "select from where and or not in any all some exists array row values as \
    on using join lateral only by having when then else case between symmetric like ilike similar to \
    escape distinct union intersect except limit offset first next over filter group rollup cube \
    sets grouping cast coalesce nullif greatest least trim both leading trailing for placing zone \
    operator rows range groups varying second variadic";

/// The keywords that read the clock, the login or the place of rows on the disk.
pub const UNSTEADY_WORDS: &str = "current_date current_time current_timestamp localtime \
    localtimestamp session_user system_user current_catalog current_schema tablesample";

/// These change without a change that the stream reports, as by `VACUUM FULL` or a row lock.
pub const SYSTEM_COLUMNS: &str = "ctid xmin xmax cmin cmax tableoid";

/// The built-in functions that are not immutable only because they read settings of the profile,
/// text search configurations or the labels of an enum, or because they print values of any type.
const STABLE: &str = "date_trunc date_part extract to_char to_date to_number to_timestamp timezone \
    make_timestamptz date_add date_subtract generate_series overlaps length concat concat_ws format \
    quote_literal quote_nullable array_to_string convert convert_from convert_to to_json to_jsonb \
    row_to_json array_to_json json_build_object json_build_array jsonb_build_object \
    jsonb_build_array json_agg jsonb_agg json_object_agg jsonb_object_agg enum_first enum_last \
    enum_range to_tsvector to_tsquery plainto_tsquery phraseto_tsquery websearch_to_tsquery \
    json_to_tsvector jsonb_to_tsvector ts_headline ts_lexize";

/// The built-in types that a cast may name, in all their spellings. `precision` and `varying` end
/// the names of `double precision` and `character varying`.
pub const TYPES: &str = "bool boolean int2 int4 int8 smallint int integer bigint numeric decimal \
    dec float4 float8 float real double precision money text varchar bpchar char character varying \
    name bytea uuid json jsonb jsonpath inet cidr macaddr macaddr8 point line lseg box path polygon \
    circle tsvector tsquery regconfig regdictionary bit varbit interval oid int4range int8range \
    numrange int4multirange int8multirange nummultirange record unknown";

/// The same for the types that read `'now'` as the clock.
pub const TEMPORAL_TYPES: &str = "date time timestamp timestamptz daterange tsrange tstzrange \
    datemultirange tsmultirange tstzmultirange";

/// The same for the other types whose text depends on a setting.
pub const STYLED_TYPES: &str = "interval money bytea float4 float8 float real double precision point \
    line lseg box path polygon circle";

/// The operators that a statement can use without spelling them, as in `IN`, `USING`, `BETWEEN`
/// and `LIKE`.
pub const IMPLIED_OPERATORS: &str = "= <> < > <= >= ~~ !~~ ~~* !~~* ~ !~";

/// The extensions whose types, operators and immutable functions may be used. Each comes with those
/// of its other functions that read only settings of the profile, dictionaries or `spatial_ref_sys`.
const EXTENSIONS: [(&str, &str); 14] = [
    ("btree_gin", ""),
    ("btree_gist", ""),
    ("citext", ""),
    ("cube", ""),
    ("earthdistance", ""),
    ("fuzzystrmatch", ""),
    ("hstore", ""),
    ("intarray", ""),
    ("ltree", ""),
    ("pg_trgm", "show_limit"),
    ("pgcrypto", ""),
    ("postgis", "st_asgeojson"),
    ("unaccent", "unaccent"),
    ("vector", ""),
];

/// The functions of PostGIS that do not read `spatial_ref_sys` when they are given geometries. Some
/// are listed with their number of arguments, since with one more they take geographies.
const PLANAR: &str = "geometry box2d geometrytype st_geometrytype st_x st_y st_z st_m st_xmin st_xmax \
    st_ymin st_ymax st_srid st_setsrid st_npoints st_astext st_asewkt st_asbinary st_asewkb \
    st_geomfromtext st_geomfromewkt st_geomfromwkb st_geomfromewkb st_point st_makepoint st_makeline \
    st_makeenvelope st_envelope st_expand st_extent st_collect st_union st_intersection st_difference \
    st_buffer st_simplify st_convexhull st_isvalid st_isempty st_equals st_intersects st_disjoint \
    st_contains st_within st_covers st_coveredby st_touches st_crosses st_overlaps st_centroid/1 \
    st_area/1 st_length/1 st_perimeter/1 st_distance/2 st_dwithin/3";

/// Whether a built-in function gives the same result whenever it is called.
pub fn is_steady_function(name: &str, arguments: usize, is_immutable: bool) -> bool {
    // With one argument, `age` counts from today. The others are marked immutable, although they
    // look into the catalog or at how a value is stored.
    let looks_around = name.starts_with("pg_")
        || ["acl", "partition", "timetz"].iter().any(|part| name.contains(part));
    (name, arguments) == ("age", 2) || among(STABLE, name) || (is_immutable && !looks_around)
}

/// Whether a function or a type looks into text search configurations or dictionaries.
pub fn is_of_text_search(name: &str) -> bool {
    name.ends_with("to_tsvector")
        || name.ends_with("to_tsquery")
        || among("ts_headline ts_lexize unaccent regconfig regdictionary", name)
}

/// Whether a function that passes [`is_steady_function`] may read a setting.
pub fn reads_setting(name: &str, arguments: usize) -> bool {
    let has_configuration = name.contains("to_ts") && !name.starts_with("json") && arguments == 2;
    // These print what they are given, so the types of the statement's values decide.
    let only_prints = among("length concat concat_ws format array_to_string", name);
    among(STABLE, name) && !has_configuration && !only_prints
}

/// Whether the values of a built-in type are read and printed alike at any time. A `regclass` is
/// not, nor is a `timetz`, which takes today's offset if it is given none.
pub fn is_steady_type(type_oid: u32) -> bool {
    /// `record`, `regconfig`, `regdictionary` and their arrays.
    const COVERED: [u32; 6] = [2249, 2287, 3734, 3735, 3769, 3770];
    let is_local = oid::LOCAL.iter().any(|local| local.contains(&type_oid));
    COVERED.contains(&type_oid)
        || !(is_local || matches!(type_oid, oid::TIMETZ | oid::TIMETZ_ARRAY))
}

pub fn is_listed_extension(extension: &str) -> bool {
    EXTENSIONS.iter().any(|(known, _)| *known == extension)
}

/// Whether a function of an extension gives the same result whenever it is called.
pub fn is_steady_in(extension: &str, name: &str, is_immutable: bool) -> bool {
    // hstore's `populate_record` casts each field from text, and so can read `'now'`. PostGIS marks
    // immutable some functions that report on the installation.
    let is_steady = is_immutable && name != "populate_record" && !name.contains("postgis");
    EXTENSIONS
        .iter()
        .any(|(known, stable)| *known == extension && (is_steady || among(stable, name)))
}

pub fn is_planar(name: &str, arguments: usize) -> bool {
    among(PLANAR, name) || among(PLANAR, &format!("{name}/{arguments}"))
}
