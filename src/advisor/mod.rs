//! The advisor: from what an application reads to the cache groups that would serve it. No I/O.
//!
//! Learning, `init` and the remedies of `EXPLAIN CACHE` all call [`advise`]. It gives each table that
//! is read one of three forms:
//!
//! | Form | If | Chosen in |
//! |---|---|---|
//! | Whole | It fits the budget. Those with the best gain per byte go first. | `whole.rs` |
//! | Fill columns and RCCs | Queries enter it by selective, indexed equalities or joins. | `lines.rs` |
//! | Watched | Neither holds, but replies that read it can be kept. | `advice.rs` |
//!
//! # An example
//!
//! A store of 12 MB, and one statement:
//!
//! ```sql
//! SELECT … FROM orders o JOIN line l ON l.order_id = o.id JOIN product p ON p.id = l.product_id
//! WHERE o.customer_id = $1
//! ```
//!
//! `product` takes 1 MB and becomes whole. `orders` and `line` take 20 and 90 MB, so they must be
//! anchored. The statement knows `orders.customer_id`, which has an index and ten rows per value, so
//! that becomes a fill column. The join leads on to `line.order_id`, so that becomes an RCC. No
//! foreign key plays a part.
//!
//! Advice can be poor, but it cannot make an answer wrong: every hit is still proved by the
//! constraints of the graph that is running.

mod advice;
mod balance;
mod budget;
mod choice;
mod foreign;
mod lines;
mod situation;
#[cfg(test)]
mod tests;
mod whole;

pub use advice::{Advice, Verdict, advise};
pub use balance::{Activity, Balance};
pub use budget::SMALL_TABLE;
pub use choice::{Choice, Form, Line};
pub use foreign::{ForeignKey, demands_around, demands_of_keys};
pub use situation::{Aim, Candidate, Demand, Situation};
