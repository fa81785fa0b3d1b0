// Package model checks the session package against a model of what it promises.
//
// A history is a random series of moves: browsers send requests to two managers
// over one store, an admin revokes sessions, cookies are stolen, time passes,
// and the store fails. Each request is a coroutine that stops before every
// store call, so the moves alone decide the interleaving, and a seed repeats it.
//
// The model never decodes a cookie or a record. When the store applies a write,
// the model applies what the API call in progress is meant to do. It then opens
// the session with each cookie ever issued for it, and compares.
//
// For a long run, with a count of the situations that it reached:
//
//	go test ./integration/model -v -rapid.checks=100000
package model
