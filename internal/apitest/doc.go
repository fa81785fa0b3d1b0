// Package apitest holds the tests of package session's API, one file for each subject.
// They go through the exported names and real HTTP, and know nothing of its internals.
package apitest
