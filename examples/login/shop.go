package main

import (
	"net/http"
	"slices"

	"github.com/session/session"
)

var products = []string{"Teapot", "Top hat", "Pocket watch"}

func showShop(w http.ResponseWriter, r *http.Request, s *session.Session) error {
	return render(w, s, http.StatusOK, "shop.html", page{Products: products})
}

func addToCart(w http.ResponseWriter, r *http.Request, s *session.Session) error {
	product := r.PostFormValue("product")
	if !slices.Contains(products, product) {
		http.Error(w, "No such product.", http.StatusBadRequest)
		return nil
	}
	// Get and then Set would lose one of two parallel clicks. Update counts both.
	_, err := cart.Update(r.Context(), s, func(items map[string]int) (map[string]int, error) {
		if items == nil {
			items = map[string]int{}
		}
		items[product]++
		return items, nil
	})
	if err != nil {
		return err
	}
	redirect(w, r, s, "/", product+" added to your cart.")
	return nil
}
