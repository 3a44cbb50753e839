const showTime = (now: Date): void => document.querySelector("time")?.replaceChildren(now.toLocaleTimeString())

showTime(new Date())
setInterval(() => showTime(new Date()), 1000)
