package format

import (
	"fmt"
	"strings"
)

// Each flash message is a value of its own, so that those of parallel requests merge as
// writes to different keys do, and a release that knows no messages keeps them. Its name
// is that of its queue, then in hex the request that added it and its number there.
const (
	queuePrefix       = "\x00flash:"
	senderLen, seqLen = 16, 8
)

// QueueName returns the name by which [Values.Only] and [QueueOf] know a flash's messages.
func QueueName(flash string) string { return queuePrefix + flash + "\x00" }

// MessageName returns the name of a new message. One sender's names sort by seq.
func MessageName(queue string, sender uint64, seq uint32) string {
	return fmt.Sprintf("%s%016x%08x", queue, sender, seq)
}

// QueueOf returns the queue of a message, or "" if name is that of an ordinary value.
func QueueOf[T ~string | ~[]byte](name T) string {
	if len(name) <= len(queuePrefix)+senderLen+seqLen || string(name[:len(queuePrefix)]) != queuePrefix {
		return ""
	}
	return string(name[:len(name)-senderLen-seqLen])
}

// FlashOf undoes [QueueName].
func FlashOf(queue string) string {
	return strings.TrimSuffix(strings.TrimPrefix(queue, queuePrefix), "\x00")
}

// SentBy reports whether sender added the message of that name.
func SentBy(name string, sender uint64) bool {
	return strings.HasPrefix(name[len(QueueOf(name)):], fmt.Sprintf("%016x", sender))
}
