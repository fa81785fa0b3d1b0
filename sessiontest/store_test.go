package sessiontest_test

import (
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

func TestMemoryStoreKeepsTheContract(t *testing.T) {
	t.Parallel()
	sessiontest.TestStore(t, func(*testing.T) session.Store {
		return session.NewMemoryStore(session.MemoryConfig{MaxBytes: 16 << 20})
	})
}

// Without a flaw, the map store takes the liberties that the contract allows:
// it wraps its errors, lists expired records and obeys contexts. The child
// processes of the next test give it a flaw.
func TestAMapStoreKeepsTheContract(t *testing.T) {
	t.Parallel()
	sessiontest.TestStore(t, func(*testing.T) session.Store { return newMapStore(flaw(os.Getenv("STORE_FLAW"))) })
}

func TestAFlawedStoreFailsAndTheRuleIsNamed(t *testing.T) {
	t.Parallel()
	for f, rule := range map[flaw]string{
		dropsMilliseconds:     "GetReturnsWhatWasWritten",
		roundsVersions:        "VersionsAreExact",
		cutsData:              "DataIsOpaque",
		reusesBuffers:         "DataIsLeftAlone",
		createOverwrites:      "CreateRefusesATakenID",
		ignoresVersion:        "UpdateChecksTheVersion",
		upserts:               "UpdateNeverCreates",
		refusesResends:        "AWriteCanBeSentAgain",
		neverExpires:          "ExpiredRecordsAreAbsent",
		onlyExtends:           "ExpiryMovesEarlier",
		indexKeepsFirstExpiry: "ExpiryMovesLater",
		deleteWantsARecord:    "DeleteRemovesOneRecord",
		listsOnePage:          "ListReturnsAUsersRecords",
		indexTakesLastExpiry:  "ListOutlastsAShortSession",
		listsAnonymous:        "AnonymousRecordsAreNotListed",
		foldsUserCase:         "UserIDsMatchByteForByte",
		foldsIDCase:           "IDsMatchByteForByte",
		sparesAnonymous:       "DeleteAllRemovesEveryRecord",
		deleteAllDropsIndex:   "DeleteAllLeavesAWorkingStore",
		failureIsNotFound:     "AnEndedContextGivesNoFalseAnswer",
		createIsTwoSteps:      "OneParallelCreateWins",
		updateIsTwoSteps:      "OneParallelUpdateWins",
		appliesConflicts:      "ConflictsAreNotApplied",
		updateOutlivesDelete:  "DeleteBeatsAParallelUpdate",
		cachesReads:           "CallsSeeReturnedWrites",
		indexesLate:           "ARecordIsListedOnceItCanBeRead",
		clearsIndexLate:       "DeleteAllHidesNoSurvivor",
	} {
		t.Run(string(f), func(t *testing.T) {
			t.Parallel()
			// A failing subtest would fail this test, so it runs in a child.
			child := exec.Command(os.Args[0], "-test.run=^TestAMapStoreKeepsTheContract$/^"+rule+"$")
			child.Env = append(os.Environ(), "STORE_FLAW="+string(f))
			out, err := child.CombinedOutput()
			assert.Error(t, err)
			assert.Contains(t, string(out), "--- FAIL: TestAMapStoreKeepsTheContract/"+rule)
			assert.Contains(t, string(out), "broken rule: ")
		})
	}
}
