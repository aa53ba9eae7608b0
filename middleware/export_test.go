package middleware

var NewMemoryStore = newMemoryStore
