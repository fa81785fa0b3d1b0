module github.com/session/session/adapters/echo4session

go 1.26.0

require (
	github.com/labstack/echo/v4 v4.12.0
	github.com/session/session v0.0.0-20261231090104-62a9b026737a
)

require (
	github.com/gorilla/securecookie v1.1.2 // indirect
	github.com/labstack/gommon v0.4.2 // indirect
	github.com/mattn/go-colorable v0.1.13 // indirect
	github.com/mattn/go-isatty v0.0.20 // indirect
	github.com/valyala/bytebufferpool v1.0.0 // indirect
	github.com/valyala/fasttemplate v1.2.2 // indirect
	golang.org/x/crypto v0.22.0 // indirect
	golang.org/x/net v0.24.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
	golang.org/x/text v0.14.0 // indirect
)

// Only this module's own builds see this line. An app gets the version above.
replace github.com/session/session => ../..
