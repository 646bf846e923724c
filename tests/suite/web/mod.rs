//! The HTTP row tier. The tests in [`outside`] need Varnish, Node and Chromium.

mod coherence;
mod commits;
mod http;
mod outside;
mod rows;
mod site;
mod startup;
