package session

import (
	"fmt"
	"log/slog"
	"reflect"
	"strings"
)

// LogValue implements [slog.LogValuer]. It shows each setting, but of the signing keys
// only how many there are.
func (c Config) LogValue() slog.Value {
	var settings []slog.Attr
	for field, value := range reflect.ValueOf(c).Fields() {
		shown := value.Interface()
		switch kind := value.Kind(); {
		case field.Name == "SigningKeys":
			shown = fmt.Sprintf("(%d hidden)", len(c.SigningKeys))
		case kind != reflect.Interface && kind != reflect.Pointer && kind != reflect.Func:
		case value.IsNil():
			shown = nil
		default: // a store or a logger may hold secrets of its own, and JSON has no functions
			shown = fmt.Sprintf("%T", shown)
		}
		settings = append(settings, slog.Any(field.Name, shown))
	}
	return slog.GroupValue(settings...)
}

// Format implements [fmt.Formatter]. It prints what [Config.LogValue] shows.
//
// Package fmt does not call it for a Config in an unexported field, or under a verb that vet
// rejects, and then prints the keys.
// A struct that embeds Config gets both methods, and so prints as its Config alone.
func (c Config) Format(f fmt.State, _ rune) {
	var settings []string
	for _, setting := range c.LogValue().Group() {
		settings = append(settings, fmt.Sprintf("%s:%+v", setting.Key, setting.Value.Any()))
	}
	_, _ = fmt.Fprintf(f, "{%s}", strings.Join(settings, " "))
}
