// Package testserver starts real Redis, PostgreSQL, PgBouncer and MariaDB servers
// for tests and benchmarks, and injects faults into them. It works on Linux.
//
// A server listens on loopback, keeps its files in a temporary folder, and is
// stopped when the test that started it ends. If its program is not installed
// the test is skipped, or fails when the environment has CI=true. With
// -short, a test that asks for a server is always skipped.
//
// To test other versions, set SESSION_TEST_BIN to the folder that holds their
// programs, or to several with colons between them. Valkey then stands in for
// Redis, and Oracle's MySQL for MariaDB. A program that is in none of the
// folders is looked for as usual.
package testserver
