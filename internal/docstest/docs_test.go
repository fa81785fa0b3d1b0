package docstest

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const modulePath = "github.com/session/session"

func TestMain(m *testing.M) {
	if err := os.Chdir("../.."); err != nil { // paths are from the top of the repository
		panic(err)
	}
	m.Run()
}

func readText(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	require.NoError(t, err)
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

func goCommand(t *testing.T, args ...string) string {
	t.Helper()
	out, err := exec.Command("go", args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func goBlocks(t *testing.T, page string) (blocks []string) {
	t.Helper()
	for _, match := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(readText(t, page), -1) {
		blocks = append(blocks, match[1])
	}
	require.NotEmpty(t, blocks, page)
	return blocks
}

func needOtherModules(t *testing.T) {
	t.Helper()
	if _, err := os.Stat("integration"); err != nil {
		t.Skip("a module zip leaves out the other modules")
	}
}

// asFile gives a block of declarations the package clause and imports that it leaves out.
func asFile(block string) string {
	if strings.HasPrefix(block, "package ") {
		return block
	}
	head := "package docs\n"
	if !strings.HasPrefix(block, "import ") {
		for _, path := range []string{
			"context", "errors", "fmt", "log/slog", "net/http", "net/http/httptest", "strings", "testing", "time",
			modulePath, modulePath + "/sessiontest",
		} {
			if regexp.MustCompile(`\b` + filepath.Base(path) + `\.[A-Z]`).MatchString(block) {
				head += fmt.Sprintf("import %q\n", path)
			}
		}
	}
	return head + block
}

func TestTheCodeInTheDocsCompiles(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs the compiler for each block")
	}
	for _, page := range []string{"README.md", "README.ja.md", "docs/recipes.md", "docs/theft.md"} {
		for i, block := range goBlocks(t, page) {
			t.Run(fmt.Sprint(page, " block ", i+1), func(t *testing.T) {
				file := filepath.Join(t.TempDir(), "block.go")
				require.NoError(t, os.WriteFile(file, []byte(asFile(block)), 0o600))
				goCommand(t, "vet", file)
			})
		}
	}
}

func TestTheCodeInTheDocsIsCodeThatATestRuns(t *testing.T) {
	needOtherModules(t)
	unindent := strings.NewReplacer("\t", "").Replace
	for _, tc := range []struct {
		page, tests string
		only        string // if set, just the block that has this text
	}{
		{page: "routers.md", tests: "routers"},
		{page: "migrating.md", tests: "migrating"},
		{page: "sso.md", tests: "browser"},
		{page: "recipes.md", tests: "routers", only: "func userOf("},
		{page: "recipes.md", tests: "caches", only: "func privateFiles("},
		{page: "theft.md", tests: "routers", only: "func requireBound("},
	} {
		files, err := filepath.Glob(filepath.Join("integration", tc.tests, "*_test.go"))
		require.NoError(t, err)
		var code strings.Builder
		for _, file := range files {
			code.WriteString(unindent(readText(t, file)))
		}
		blocks := slices.DeleteFunc(goBlocks(t, "docs/"+tc.page), func(block string) bool { return !strings.Contains(block, tc.only) })
		assert.NotEmpty(t, blocks, "%s lacks %q", tc.page, tc.only)
		for _, block := range blocks {
			assert.True(t, strings.Contains(code.String(), unindent(block)),
				"no test in integration/%s has this code of %s:\n%s", tc.tests, tc.page, block)
		}
	}
}

// anchors returns the fragments that lead to a page's headings.
func anchors(page string) (all []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(page, -1) {
		all = append(all, "#"+strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return all
}

func TestTheDocsNameOnlyTestsAndFilesThatExist(t *testing.T) {
	needOtherModules(t)
	var pages []string
	var tests strings.Builder
	require.NoError(t, filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".md") {
			pages = append(pages, path)
		} else if strings.HasSuffix(path, ".go") {
			tests.WriteString(readText(t, path))
		}
		return err
	}))
	require.NotEmpty(t, pages)

	for _, page := range pages {
		text := readText(t, page)
		for _, name := range regexp.MustCompile("`((?:Test|Fuzz)[A-Z]\\w+)`").FindAllStringSubmatch(text, -1) {
			assert.True(t, strings.Contains(tests.String(), "func "+name[1]+"("), "%s names %s", page, name[1])
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(#[^)]*)?\)`).FindAllStringSubmatch(text, -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if _, err := os.Stat(target); assert.NoError(t, err, page) && link[2] != "" {
				assert.Contains(t, anchors(readText(t, target)), link[2], "%s links to %s", page, target)
			}
		}
	}
}

func TestTheRootPackageNeedsOnlySecurecookie(t *testing.T) {
	deps := goCommand(t, "list", "-deps", "-f", "{{if not .Standard}}{{.Module.Path}}{{end}}", ".")
	assert.Equal(t, []string{"github.com/gorilla/securecookie", modulePath}, slices.Compact(slices.Sorted(strings.FieldsSeq(deps))))
}
