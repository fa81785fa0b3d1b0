// Package docstest checks the README and the manual: their code is code that a test
// runs, and what they name or link to exists.
package docstest
