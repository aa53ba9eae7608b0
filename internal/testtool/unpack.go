package testtool

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
)

// unpackScript takes a folder, a package and its server's name. With package lists of its own,
// apt needs no root. The server gets a launcher that finds the libraries which came with it.
const unpackScript = `
mkdir -p "$1/lists/partial" "$1/bin"
cd "$1"
own="-o Dir::State::lists=$1/lists -o Dir::Cache=$1/lists"
apt-get $own update || true
libraries=$(apt-get $own --simulate --no-install-recommends install "$2" | sed -n 's/^Inst \(lib[^ ]*\) .*/\1/p')
apt-get $own download "$2" $libraries
for package in *.deb; do dpkg-deb --extract "$package" files; done
rm -r lists ./*.deb
path=$(echo "$1"/files/usr/lib/*-linux-* | tr ' ' :)
printf '#!/bin/sh\nLD_LIBRARY_PATH=%s exec %s "$@"\n' "$path" "$1/files/usr/sbin/$3" >"bin/$3"
chmod +x "bin/$3"`

// fromDeb is for a user who is not root, and a program that conda-forge lacks.
func (s *search) fromDeb(ctx context.Context) (Install, bool) {
	if _, err := exec.LookPath("apt-get"); err != nil || !s.unpacks {
		return Install{}, false
	}
	cache, err := Cache()
	folder := filepath.Join(cache, s.apt[0]+"-deb")
	if err == nil {
		err = fill(ctx, folder, func() error {
			say("unpacking the system's package of %s into %s", s.title, folder)
			cmd := exec.CommandContext(ctx, "sh", "-ec", unpackScript, "sh", folder, s.apt[0], s.files[0])
			cmd.Env = append(os.Environ(), "LC_ALL=C")
			_, err := output(cmd)
			return err
		})
	}
	if err != nil {
		s.note("unpacking its package: %v", err)
		return Install{}, false
	}
	return s.first(ctx, s.in(filepath.Join(folder, "bin")))
}
