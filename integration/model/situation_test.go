package model

// A situation is something hard that the histories are meant to contain.
type situation struct {
	area, text string
	needs      int // histories, to miss it in less than one run in a million
}

var situations []*situation

// An area groups situations in the report.
type area string

func (a area) add(text string, needs int) *situation {
	situations = append(situations, &situation{string(a), text, needs})
	return situations[len(situations)-1]
}

func (a area) often(text string) *situation  { return a.add(text, defaultHistories) }
func (a area) seldom(text string) *situation { return a.add(text, 20_000) }

const (
	inRaces    area = "Races and a failing store"
	inCookies  area = "Cookies"
	inSecret   area = "LoginSecret"
	inEviction area = "MaxPerUser"
	inResponse area = "The response"
	inHangUp   area = "A client that hangs up"
	inOptions  area = "Login options"
	inFlash    area = "Flash"
	inActivity area = "Activity"
	inClients  area = "TrackClients"
	inTouch    area = "Touch"
	inEvents   area = "Events"
	inBinding  area = "Device binding"
	inDeploys  area = "Deploys and encryption"
)

var (
	conflict        = inRaces.often("a write lost a race")
	incrementRerun  = inRaces.seldom("an Update ran its function again")
	valuePopped     = inRaces.often("a Pop got a value")
	writeRefused    = inRaces.often("the store failed before a write")
	answerLost      = inRaces.often("the answer to a write was lost")
	storeTimedOut   = inRaces.often("an operation ran past StoreTimeout")
	saveKeptFailing = inRaces.seldom("a Save failed for a change lost earlier")
	loginConfirmed  = inRaces.seldom("a login read the record after a lost answer, and succeeded")
	renewConfirmed  = inRaces.seldom("a Renew read the record after a lost answer, and succeeded")
	endedInFlight   = inRaces.often("a request found that its session had ended under it")
	expiredInFlight = inRaces.often("a request found that its session had expired under it")
	sessionRevoked  = inRaces.often("a revocation ended a live session")

	markerMet         = inCookies.often("a token came that a login had just replaced")
	renewedMet        = inCookies.often("a token came that Renew had just replaced")
	expiredMet        = inCookies.often("the token of an expired session came")
	deadMet           = inCookies.often("any other dead token came")
	stolenOpened      = inCookies.often("a stolen cookie opened a session")
	stolenRefused     = inCookies.often("a stolen cookie opened nothing")
	cookieOvertaken   = inCookies.often("a cookie reached the jar after a later one")
	liveAmongDead     = inCookies.often("a live token won over others")
	liveAmongJunk     = inCookies.often("a live token came after more than 8 unsigned cookies")
	ambiguous         = inCookies.often("two live tokens came together")
	deadCookieDeleted = inCookies.often("a Logout deleted the cookie of a session that was over")
	guestRemembered   = inCookies.often("RememberGuests made a guest's cookie last")
	severalEnded      = inCookies.seldom("a login or logout ended several sessions")

	secretMissing     = inSecret.seldom("a live token came without its secret")
	secretNeverIssued = inSecret.seldom("a login from before the option was refused")
	secretRenewed     = inSecret.often("a Renew reissued the secret")

	evicted           = inEviction.often("a login evicted a session")
	loginsCompeted    = inEviction.seldom("a login met a newer one")
	newestNotBusiest  = inEviction.seldom("the newest login stayed though others were busier")
	countedAsOne      = inEviction.seldom("an eviction met a login under way, with both its records")
	evictionDisturbed = inEviction.often("the store failed during an eviction")

	lateWriteStored        = inResponse.often("a change was stored after the header")
	tooLateForCookie       = inResponse.often("a call needed a cookie after the header")
	lateLogout             = inResponse.seldom("a Logout after the header ended a session")
	loginWithheld          = inResponse.often("a login was withdrawn before the header")
	loginWithdrawnLate     = inResponse.seldom("a login was withdrawn after the header")
	withdrawnUnderCall     = inResponse.often("another goroutine withdrew a login during a store call")
	loginOutlivedFailure   = inResponse.seldom("a login outlived a failure that lost no change")
	fromWithoutLoad        = inResponse.often("From gave the session that a login, Renew or Logout had left")
	panicAfterLogin        = inResponse.often("a handler panicked after a login")
	errorAfterLogin        = inResponse.often("a handler answered 500 after a login")
	logoutFailedAfterLogin = inResponse.seldom("a Logout failed after a login")

	savedAfterHangUp = inHangUp.often("a change was stored all the same")
	loginCancelled   = inHangUp.often("a login gave up")
	renewUndone      = inHangUp.seldom("a Renew was undone")

	valueCarried       = inOptions.often("a login kept a value")
	carryRefused       = inOptions.often("a login asked to keep what is another user's")
	reauthKeptTerms    = inOptions.seldom("Reauth kept Remember, Idle or Label")
	reauthKeptUntil    = inOptions.seldom("an Until that Reauth kept shortened a session")
	valueGiven         = inOptions.often("With gave a value")
	givenValueWon      = inOptions.seldom("that value won over one that was kept")
	givenValueRefused  = inOptions.often("a value that Set would refuse failed a login")
	doubleClickCarried = inOptions.seldom("a second click kept what the first had")
	otherUsersClick    = inOptions.seldom("another user's second click kept nothing")
	untilShortened     = inOptions.often("Until shortened a session")
	untilRefused       = inOptions.often("an Until that had passed failed a login")
	newButNotRecent    = inOptions.often("AuthTime made a new login not recent")
	ownIdleSlid        = inOptions.often("activity moved a session's own idle timeout")

	storedMessageTaken      = inFlash.often("a stored message was taken")
	takenBeforeStored       = inFlash.seldom("a guest took a message before it was stored")
	addsMerged              = inFlash.seldom("parallel requests added messages")
	addSurvivedTake         = inFlash.seldom("a message was added beside a Take")
	ownMessageCrossedLogin  = inFlash.often("a request's own message survived its login")
	ownMessageCrossedLogout = inFlash.often("a request's own message survived its logout")
	messageCarried          = inFlash.often("Carry or Reauth kept a message")
	oldestMessageDropped    = inFlash.seldom("a full queue dropped its oldest message")
	overfullQueueTaken      = inFlash.seldom("a queue was taken that parallel requests had overfilled")
	unseenTakeLeftMessage   = inFlash.seldom("a request that nobody may see took a stored message, and left it")
	unseenTakeRemovedOwn    = inFlash.seldom("it removed one that it had added itself")

	writtenLate               = inActivity.often("it was written beside the response")
	writtenWhenOverdue        = inActivity.seldom("that write began after a second, before the response")
	activityCarried           = inActivity.often("a write of the request carried it")
	loadWaited                = inActivity.often("a Load waited for it, since the session was about to expire")
	owedAfterSighting         = inActivity.seldom("it was put off after the write of another client had failed")
	passiveOwedNothing        = inActivity.often("a passive request had none, though it was due")
	debtShared                = inActivity.often("several requests shared one write")
	usedDuringWrite           = inActivity.seldom("a use during the write got a write of its own")
	debtOfEndedSession        = inActivity.often("a request that knew its session to have ended started no write")
	lateWriteRetried          = inActivity.seldom("the write lost a race, and was made again")
	lateWriteOvertaken        = inActivity.often("it found that another had stored the activity")
	lateWriteFoundEnd         = inActivity.seldom("it found the session ended")
	lateWriteFoundExpiry      = inActivity.seldom("it found the session expired")
	lateWriteFoundRenewal     = inActivity.seldom("it found the token renewed")
	lateWriteFailed           = inActivity.often("it failed")
	writtenAfterOthersFailure = inActivity.seldom("it was stored after another session's had failed")
	writtenPastOthersWrite    = inActivity.seldom("it was stored while another session's hung")
	listShowedDebt            = inActivity.often("List showed a use that was not stored yet")
	rankedByDebt              = inActivity.seldom("MaxPerUser went by such a use")

	clientRecorded            = inClients.often("another client was recorded")
	clientRecordedWhenPassive = inClients.often("that was in a passive request")
	sightingReplaced          = inClients.seldom("it took the place of an earlier one")
	sightingConfirmed         = inClients.seldom("a Load read the record after a lost answer, and reported the client")
	sightingHeldBack          = inClients.often("another came within a minute of the last")
	similarClientIgnored      = inClients.often("a new address or version counted as a known client")
	thiefKeptOnRecord         = inClients.seldom("the owner's browser on another network left another browser on record")
	networkKept               = inClients.often("Reauth kept the network of an earlier login")
	oldestNetworkDropped      = inClients.seldom("it dropped the oldest of five")
	earlierNetworkKnown       = inClients.seldom("the owner's browser was known on such a network")
	strangerOnEarlierNetwork  = inClients.seldom("another browser was not")

	touchRecorded            = inTouch.seldom("it recorded activity")
	touchRecordedWhenPassive = inTouch.seldom("it did so in a passive request")
	touchFoundEnd            = inTouch.often("it returned ErrEnded")

	logoutReported      = inEvents.often("EventLogout")
	revocationReported  = inEvents.often("EventRevoked")
	evictionReported    = inEvents.often("EventEvicted")
	replacementReported = inEvents.often("EventReplaced")
	withdrawalReported  = inEvents.often("EventWithdrawn")

	registered            = inBinding.often("a key was registered")
	registrationConfirmed = inBinding.seldom("a registration read the record after a lost answer, and succeeded")
	registeredTooLate     = inBinding.seldom("a registration came too late")
	registrationUndone    = inBinding.seldom("a key was removed again, since its client had hung up")
	secondKeyRefused      = inBinding.often("a second registration was refused")
	answeredWhenOff       = inBinding.seldom("an instance without BindDevices took a registration")
	refreshed             = inBinding.often("a refresh gave a proof")
	challengeRefused      = inBinding.seldom("a challenge was stale or another session's")
	wrongKeyRefused       = inBinding.seldom("a refresh had the wrong key's signature")
	refreshUnavailable    = inBinding.often("the store failed during a refresh")
	bindingDismissed      = inBinding.often("a refresh found the session over")
	boundOpened           = inBinding.often("a bound session was opened")
	boundInFlight         = inBinding.seldom("a session was bound under a request with no proof")
	proofMissing          = inBinding.seldom("a bound session's token came without a proof")
	proofExpired          = inBinding.seldom("it came with an expired proof, or another session's")
	refreshSkipped        = inBinding.seldom("it came after a skipped refresh")
	thiefUnproven         = inBinding.seldom("a thief's copy of a live session's cookies opened nothing")
	unprovenPreloaded     = inBinding.seldom("Preload showed an unproven session as ended")
	unprovenEnded         = inBinding.seldom("a login or logout ended an unproven session")
	proofDeleted          = inBinding.often("a proof cookie was deleted")

	idleRaised          = inDeploys.seldom("a longer IdleTimeout caused an early write")
	plainSealed         = inDeploys.seldom("a plain record was sealed")
	sealedUnsealed      = inDeploys.seldom("a sealed record was written plain")
	sealedOpenedWhenOff = inDeploys.seldom("EncryptionOff opened a sealed record")
	plainRefused        = inDeploys.seldom("EncryptionRequired refused a plain record")
	editMet             = inDeploys.often("the token of an edited record came")
)
