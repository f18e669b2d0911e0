# SPDX-License-Identifier: GPL-2.0
# The man page. Its commands come from blobctl, so they say what --help says.

.PHONY: man
## man: build build/man/blobctl.8
man: build/man/blobctl.8

build/man/blobctl.8: userspace-tools/blobctl/blobctl.8.in build/bin/blobctl
	$(call say,MAN,$@)
	@mkdir -p $(@D)
	$(Q)build/bin/blobctl manual >$@.commands
	$(Q)sed -e '/^@COMMANDS@$$/{r $@.commands' -e 'd}' $< >$@
