//! End-to-end tests, in one binary because each takes long to link.

mod cluster;
mod flight;
mod generated;
mod guards;
mod noise;
mod oracle;
mod scripts;
mod stores;
mod support;
mod workloads;
