//go:build !linux

package testbroker

import "syscall"

// dieWithParent does nothing: it takes Linux's parent-death signal.
func dieWithParent(*syscall.SysProcAttr) {}
