package apitest

import (
	"math"
	"math/big"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func roundTrip[T any](a *app, v T) {
	a.t.Helper()
	b := browser{}
	k := session.Key[T]("キー\x00\xff")
	set(a, b, k, v)
	assert.Equal(a.t, v, get(a, b, k))
}

func TestValuesComeBackExactly(t *testing.T) {
	type order struct {
		ID    int64
		Items map[string][]float64
		Next  *order
		At    time.Time
	}
	a := newApp(t, session.Config{})
	roundTrip(a, int64(math.MaxInt64))
	roundTrip(a, uint64(1<<53+1))
	roundTrip(a, []byte{0, 0xff, '"'})
	roundTrip(a, *new(big.Int).Lsh(big.NewInt(1), 100))
	roundTrip(a, order{1<<53 + 1, map[string][]float64{"茶": {0.1}}, &order{ID: 2}, time.Unix(1, 5).UTC()})
	for _, text := range []string{"", "plain", "日本語 عربى 🙂", "<a href=\"x\">\\\x00\n\u2028\x7f", "\ufffd"} {
		roundTrip(a, text)
	}
}

func TestAbsentZeroAndDeletedValuesDiffer(t *testing.T) {
	a := newApp(t, session.Config{})
	b := browser{}
	a.do(b, func(c *call) {
		assert.Zero(t, read(c, count))
		assert.False(t, count.Has(c.load()))
		c.ok(count.Set(c.load(), 0))
		c.ok(cart.Set(c.load(), nil))
	})
	a.do(b, func(c *call) {
		assert.True(t, count.Has(c.load()) && cart.Has(c.load()))
		count.Delete(c.load())
		assert.False(t, count.Has(c.load()))
	})
	a.do(b, func(c *call) { assert.False(t, count.Has(c.load())) })
}

func TestValuesAreCopies(t *testing.T) {
	newApp(t, session.Config{}).do(browser{}, func(c *call) {
		items := []string{"tea"}
		c.ok(cart.Set(c.load(), items))
		items[0] = "changed"
		read(c, cart)[0] = "changed"
		assert.Equal(t, []string{"tea"}, read(c, cart))
	})
}

func TestSetRefusesWhatItCannotKeepAndNamesTheKey(t *testing.T) {
	resp := newApp(t, session.Config{}).do(browser{}, func(c *call) {
		s := c.load()
		assert.ErrorContains(t, session.Key[chan int]("pipe").Set(s, make(chan int)), `"pipe"`)
		assert.ErrorContains(t, session.Key[float64]("ratio").Set(s, math.NaN()), `"ratio"`)
		assert.ErrorContains(t, note.Set(s, "\xff"), `"note"`)
		_, err := note.Update(c.ctx, s, func(string) (string, error) { return "\xff", nil })
		assert.ErrorContains(t, err, `"note"`)
	})
	assert.Empty(t, resp.cookies)
}

func TestAValueThatNoLongerFitsFailsOnlyItsOwnKey(t *testing.T) {
	const asNumber session.Key[int] = "note"
	for name, clearIt := range map[string]func(*call){
		"Set":    func(c *call) { c.ok(asNumber.Set(c.load(), 0)) },
		"Delete": func(c *call) { asNumber.Delete(c.load()) },
		"Pop": func(c *call) {
			_, ok, err := asNumber.Pop(c.ctx, c.load())
			assert.False(t, ok)
			assert.ErrorContains(t, err, `"note"`)
		},
	} {
		a := newApp(t, session.Config{})
		b := browser{}
		set(a, b, note, "text")
		set(a, b, count, 3)
		a.do(b, func(c *call) {
			_, err := asNumber.Get(c.load())
			assert.ErrorContains(t, err, `"note"`)
			_, err = asNumber.Update(c.ctx, c.load(), increment)
			assert.ErrorContains(t, err, `"note"`)
			_, err = session.Key[string]("count").Get(c.load())
			assert.ErrorContains(t, err, `"count"`)
			assert.Equal(t, 3, read(c, count))
			clearIt(c)
		})
		assert.Zero(t, get(a, b, asNumber), name)
	}
}

func TestOrGivesTheFallbackForWhatIsAbsentOrDoesNotFit(t *testing.T) {
	a := newApp(t, session.Config{})
	a.do(browser{}, func(c *call) {
		s := c.load()
		assert.Equal(t, 5, count.Or(s, 5))
		c.ok(count.Set(s, 0))
		assert.Zero(t, count.Or(s, 5))
		assert.Empty(t, a.logged())
		c.ok(count.Set(s, 987654))
		assert.EqualValues(t, 5, session.Key[int8]("count").Or(s, 5))
	})
	assert.Contains(t, a.logged(), "key=count")
	assert.NotContains(t, a.logged(), "987654")
}

// A scribbler writes to the bytes that it is decoded from, which nothing forbids.
type scribbler struct{ first byte }

func (s *scribbler) UnmarshalJSON(text []byte) error {
	s.first = text[1]
	clear(text)
	return nil
}

func TestNoUnmarshalMethodCanChangeTheStoredBytes(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	set(a, b, note, "text")
	for range 2 {
		assert.Equal(t, scribbler{'t'}, get(a, b, session.Key[scribbler]("note")))
	}
}

func TestAllOfManyValuesAreReadRightAcrossASave(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	key := func(i int) session.Key[int] { return session.Key[int](strconv.Itoa(i)) }
	a.do(b, func(c *call) {
		s := c.load()
		for round := range 3 {
			for i := range 300 {
				assert.Equal(t, i*round, key(i).Or(s, 0))
				c.ok(key(i).Set(s, i*(round+1)))
			}
			c.ok(s.Save(c.ctx))
		}
	})
}
