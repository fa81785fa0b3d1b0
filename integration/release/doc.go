// Package release checks that each release and this code can share a store,
// as they do during a rolling deploy and after a rollback. It builds one small
// app against each, and so needs the repository's history.
package release
