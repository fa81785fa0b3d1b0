package docstest

import (
	"cmp"
	"io/fs"
	"maps"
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

// goToTop makes paths start at the top of the repository. Each test does it itself: after a
// Chdir in TestMain, go test watches the wrong files and repeats an old result.
func goToTop(t *testing.T) { t.Chdir("../..") }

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

func needOtherModules(t *testing.T) {
	t.Helper()
	if _, err := os.Stat("integration"); err != nil {
		t.Skip("a module zip leaves out the other modules")
	}
}

// readAll returns the text of each file in the repository that has the extension, by path.
func readAll(t *testing.T, ext string) map[string]string {
	t.Helper()
	files := map[string]string{}
	require.NoError(t, filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ext {
			files[path] = readText(t, path)
		}
		return err
	}))
	require.NotEmpty(t, files)
	return files
}

// The modules that hold this code have the tests that run it.
func TestTheCodeInTheDocsIsCodeThatATestRuns(t *testing.T) {
	goToTop(t)
	needOtherModules(t)
	unindent := strings.NewReplacer("\t", "").Replace
	var sources []string
	for _, text := range readAll(t, ".go") {
		sources = append(sources, unindent(text))
	}
	blocks := 0
	for page, text := range readAll(t, ".md") {
		for _, match := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			blocks++
			block := unindent(match[1])
			assert.True(t, slices.ContainsFunc(sources, func(source string) bool { return strings.Contains(source, block) }),
				"no Go file has this code of %s:\n%s", page, match[1])
		}
	}
	assert.NotZero(t, blocks)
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
	goToTop(t)
	needOtherModules(t)
	tests := strings.Join(slices.Collect(maps.Values(readAll(t, ".go"))), "")
	for page, text := range readAll(t, ".md") {
		for _, name := range regexp.MustCompile("`((?:Test|Fuzz)[A-Z]\\w+)`").FindAllStringSubmatch(text, -1) {
			assert.True(t, strings.Contains(tests, "func "+name[1]+"("), "%s names %s", page, name[1])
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
	goToTop(t)
	deps := goCommand(t, "list", "-deps", "-f", "{{if not .Standard}}{{.Module.Path}}{{end}}", ".")
	assert.Equal(t, []string{"github.com/gorilla/securecookie", modulePath}, slices.Compact(slices.Sorted(strings.FieldsSeq(deps))))
}
