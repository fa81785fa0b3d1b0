// Package model checks the session package against a model of what it promises.
//
// A history is a random series of moves. Browsers send requests to two managers
// over one store, bind sessions to their keys, and hang up. A deploy changes one
// manager's Config, an admin revokes sessions, cookies are stolen and planted,
// records are edited, time passes, and the store fails. Each request is a coroutine
// that stops before every store call, so the moves alone decide the interleaving,
// and a seed repeats it. A write of activity runs on a goroutine of the manager's,
// which waits in the store for its turns in the same way.
//
// The model never decodes a cookie or a record. When the store applies a write,
// the model applies what the API call in progress is meant to do. It then opens
// the session with each cookie ever issued for it, and compares.
//
// To read it, start with moves_test.go, which draws a history, and request_test.go,
// which runs a handler. effect_test.go follows what the store does for a call,
// outcome_test.go checks what the call returns, and response_test.go the header.
// flash_test.go follows messages, activity_test.go the writes that record a use,
// and client_test.go which clients those name. debt_test.go says when activity that
// no page waited for must be written, and latewrite_test.go follows that write.
// interrupt_test.go has the one handler with two goroutines.
//
// For a long run, with a count of the situations that it reached:
//
//	go test ./integration/model -v -rapid.checks=100000 -timeout=1h
package model
