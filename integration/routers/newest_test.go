//go:build !oldest

package routers_test

import (
	"net/http"

	"github.com/gin-gonic/gin"
)

// .ci/routers leaves this file out, since it does not build with the oldest frameworks.

func init() {
	newerGinHelpers = map[string]gin.HandlerFunc{
		"BSON":                    func(c *gin.Context) { c.BSON(http.StatusAccepted, hello) },
		"AbortWithStatusPureJSON": func(c *gin.Context) { c.AbortWithStatusPureJSON(http.StatusTeapot, hello) },
	}
}
