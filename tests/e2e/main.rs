//! End-to-end tests, in one binary because each takes long to link.

mod buffers;
mod cluster;
mod files;
mod flight;
mod generated;
mod guards;
mod layouts;
mod noise;
mod oracle;
mod plans;
mod policy;
mod scripts;
mod sensitivity;
mod stores;
mod support;
mod types;
mod upgrade;
mod workloads;
