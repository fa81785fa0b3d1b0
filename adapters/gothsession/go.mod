module github.com/session/session/adapters/gothsession

go 1.26.0

require (
	github.com/gorilla/securecookie v1.1.2
	github.com/gorilla/sessions v1.1.1
	github.com/markbates/goth v1.81.0
	github.com/session/session v0.0.0-20261231090104-62a9b026737a
	github.com/stretchr/testify v1.12.1
)

require (
	github.com/go-chi/chi/v5 v5.1.0 // indirect
	github.com/golang/protobuf v1.5.3 // indirect
	github.com/gorilla/context v1.1.1 // indirect
	github.com/gorilla/mux v1.6.2 // indirect
	github.com/mrjones/oauth v0.0.0-20180629183705-f4e24b6d100c // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/oauth2 v0.17.0 // indirect
	google.golang.org/appengine v1.6.8 // indirect
	google.golang.org/protobuf v1.32.0 // indirect
)

// Only this module's own builds see this line. An app gets the version above.
replace github.com/session/session => ../..
