//! The commands, run as a user runs them. None of these tests needs a cluster.

mod advise;
mod assess;
mod corpus;
mod demo;
mod flaws;
mod forms;
mod inspect;
mod limits;
mod manifests;
mod plan;
mod reach;
mod real;
mod shop;
mod solve;
mod stranding;
mod support;
mod unwell;
mod webshop;
