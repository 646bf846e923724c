//! The OIDs of built-in types, which are the same on every server.

pub const BOOL: u32 = 16;
pub const NAME: u32 = 19;
pub const INT8: u32 = 20;
pub const INT2: u32 = 21;
pub const INT4: u32 = 23;
pub const TEXT: u32 = 25;
pub const UNKNOWN: u32 = 705;
pub const MONEY: u32 = 790;
pub const MONEY_ARRAY: u32 = 791;
pub const NAME_ARRAY: u32 = 1003;
pub const BPCHAR: u32 = 1042;
pub const VARCHAR: u32 = 1043;
pub const DATE: u32 = 1082;
pub const TIME: u32 = 1083;
pub const TIMESTAMP: u32 = 1114;
pub const TIME_ARRAY: u32 = 1183;
pub const TIMESTAMPTZ: u32 = 1184;
pub const INTERVAL: u32 = 1186;
pub const TIMETZ: u32 = 1266;
pub const NUMERIC: u32 = 1700;
pub const TIMETZ_ARRAY: u32 = 1270;
pub const UUID: u32 = 2950;
pub const TSVECTOR: u32 = 3614;

/// The types whose values are names in the server's own catalog: `aclitem`, `regclass` and the
/// other `reg*` types, `record`, and their arrays.
pub const LOCAL: [std::ops::RangeInclusive<u32>; 10] = [
    24..=24,
    1008..=1008,
    1033..=1034,
    2202..=2211,
    2249..=2249,
    2287..=2287,
    3734..=3735,
    3769..=3770,
    4089..=4097,
    4191..=4192,
];
