package jsonloss

import (
	"encoding/json"
	"errors"
	"math/big"
	"net/netip"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type (
	item  struct{ name string }
	left  struct{ ID int }
	right struct{ ID int }
	named struct {
		Number int `json:"ID"`
	}
	tree struct {
		Children []*tree
		Leaf     *item
	}
	selfEmbedding struct {
		*selfEmbedding
		N int
	}
	stamped struct {
		time.Time
		Note string
	}
	ownEncoding struct {
		time.Time
		note string
	}
)

func (o ownEncoding) MarshalJSON() ([]byte, error) { return json.Marshal(o.note) }

func TestWhichFieldIsLost(t *testing.T) {
	now := time.Now()
	for i, tc := range []struct {
		value any
		field string
	}{
		{item{"tea"}, "name"},
		{item{}, ""},
		{&item{"tea"}, "name"},
		{(*item)(nil), ""},
		{map[string][1]any{"a": {item{"tea"}}}, "name"},
		{[]any{nil, 1, "text", []byte("bytes")}, ""},
		{tree{Children: []*tree{nil, {Leaf: &item{"tea"}}}}, "name"},
		{struct{ item }{item{"tea"}}, "name"},
		{struct{ *item }{}, ""},
		{struct{ left }{left{1}}, ""},
		{struct{ Err error }{errors.New("text")}, "s"},
		{struct{ none []int }{[]int{}}, ""},
		{&struct{ mu sync.Mutex }{}, ""},
		{struct {
			Cache item `json:"-"`
			cache int  `json:"-"`
		}{item{"tea"}, 1}, ""},

		// Two fields of one name.
		{struct {
			left
			right
		}{left{1}, right{}}, "ID"},
		{struct {
			left
			ID int
		}{left{1}, 2}, "ID"},
		{struct {
			left
			ID int
		}{left{}, 2}, ""},
		{struct {
			left
			named
		}{left{}, named{2}}, ""},
		{selfEmbedding{&selfEmbedding{N: 1}, 2}, "selfEmbedding"},

		// Types that encode themselves.
		{struct {
			At   time.Time
			Addr netip.Addr
			N    *big.Int
		}{now, netip.IPv6Loopback(), big.NewInt(7)}, ""},
		{[]big.Int{*big.NewInt(7)}, ""},
		{map[string]big.Int{"no address, so no method": *big.NewInt(7)}, "abs"},
		{stamped{now, "text"}, "Note"},
		{stamped{Time: now}, ""},
		{ownEncoding{now, "text"}, ""},
	} {
		_, err := json.Marshal(tc.value)
		require.NoError(t, err)
		loss, found := Find(reflect.ValueOf(tc.value))
		assert.Equal(t, tc.field, loss.Field, "row %d", i)
		assert.Equal(t, tc.field != "", found, "row %d", i)
	}
}

func TestMostTypesNeedNoLookAtTheirValues(t *testing.T) {
	type order struct {
		Items  map[string][]left
		Placed *time.Time
		Next   *order
	}
	for _, value := range []any{"", 0, []byte{}, order{}, time.Time{}} {
		assert.False(t, Possible(reflect.TypeOf(value)), "%T", value)
	}
}
