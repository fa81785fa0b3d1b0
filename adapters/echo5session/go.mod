module github.com/session/session/adapters/echo5session

go 1.26.0

require (
	github.com/labstack/echo/v5 v5.3.1
	github.com/session/session v0.0.0-20261231090104-62a9b026737a
)

require github.com/gorilla/securecookie v1.1.2 // indirect

// Only this module's own builds see this line. An app gets the version above.
replace github.com/session/session => ../..
