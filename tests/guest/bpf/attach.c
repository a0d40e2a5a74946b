// SPDX-License-Identifier: GPL-2.0
/*
 * attach OBJECT PIN: attaches the one BPF program in OBJECT, and keeps it
 * attached for as long as the file PIN exists.
 */

#include <err.h>
#include <bpf/libbpf.h>

int main(int argc, char **argv)
{
	struct bpf_program *program;
	struct bpf_object *object;
	struct bpf_link *link;

	if (argc != 3)
		errx(2, "usage: attach OBJECT PIN");

	object = bpf_object__open_file(argv[1], NULL);
	if (!object || bpf_object__load(object))
		err(1, "cannot load %s", argv[1]);
	program = bpf_object__next_program(object, NULL);
	if (!program)
		errx(1, "%s has no program", argv[1]);
	link = bpf_program__attach(program);
	if (!link)
		err(1, "cannot attach %s", bpf_program__name(program));
	if (bpf_link__pin(link, argv[2]))
		err(1, "cannot pin %s", argv[2]);
	return 0;
}
