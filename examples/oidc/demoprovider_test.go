package main

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestTheDemoProviderGivesCodesOnlyForItsUsersAndToTheApp(t *testing.T) {
	b := newWorld(t).browser()
	authURL := b.start("/account")
	status := func(authURL, user string) int {
		return b.Post(authURL, "user="+user).Status
	}
	assert.Equal(t, http.StatusBadRequest, status(authURL, "carol"))
	assert.Equal(t, http.StatusBadRequest, status(b.with(authURL, "redirect_uri", b.url+"/elsewhere"), "bob"))
	assert.Equal(t, http.StatusUnauthorized, status(b.with(authURL, "client_id", "another"), "bob"))
	b.Get(b.signIn(authURL, "alice"))
	assert.Contains(t, b.Get("/").Body, "Hello, Alice", "not the user of the refused request")
}

func TestTheDemoProviderAsksAgainOnlyPastMaxAge(t *testing.T) {
	b := newWorld(t).browser().logIn("alice")
	authURL := b.start("/login")
	assert.Equal(t, http.StatusFound, b.Get(b.with(authURL, "max_age", "3600")).Status)
	assert.Contains(t, b.Get(b.with(authURL, "max_age", "0")).Body, "Continue as Alice")
}
