package route

import (
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAChangeOfTheRequestsPrivateFieldsTurnsSharingOff(t *testing.T) {
	request := func(fields map[string]any) reflect.Type {
		var list []reflect.StructField
		for name, value := range fields {
			list = append(list, reflect.StructField{Name: name, PkgPath: "net/http", Type: reflect.TypeOf(value)})
		}
		return reflect.StructOf(list)
	}
	pat, matches, others := new(int), []string{}, map[string]string{}
	assert.Len(t, findRouteFields(request(map[string]any{"pat": pat, "matches": matches, "otherValues": others})), 3)
	assert.Empty(t, findRouteFields(request(map[string]any{"pat": pat, "matches": [4]string{}, "otherValues": others})))
	assert.Empty(t, findRouteFields(request(map[string]any{"pat": 0, "matches": matches, "otherValues": others})))
	assert.Empty(t, findRouteFields(request(map[string]any{"pat": pat, "matches": matches})))
}
