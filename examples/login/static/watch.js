// Clears the page when the server says that its session has ended. It does not
// navigate, which could cancel a login or logout that this tab is sending.
let stream;

function watch() {
  stream?.close();
  // Over HTTP/1.1 a browser has six connections to a host; hidden tabs give theirs up.
  if (document.hidden) return;
  stream = new EventSource("/events");
  stream.addEventListener("ended", () => {
    stream.close();
    document.removeEventListener("visibilitychange", watch);
    document.querySelector("nav").remove();
    document.querySelector("main").replaceChildren(document.querySelector("#when-ended").content);
  });
}

document.addEventListener("visibilitychange", watch);
watch();
