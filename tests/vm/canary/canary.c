// SPDX-License-Identifier: GPL-2.0
/* Misbehaves on request, to show that the test harness notices. */

#include <kunit/test.h>
#include <linux/module.h>
#include <linux/slab.h>

static bool warn, leak, overrun;
module_param(warn, bool, 0);
module_param(leak, bool, 0);
module_param(overrun, bool, 0);

static int __init canary_init(void)
{
	WARN(warn, "canary\n");

	/* Leak several objects: a stale pointer could hide a single one from kmemleak. */
	for (int i = 0; leak && i < 16; i++) {
		char *lost = kzalloc(32, GFP_KERNEL);

		if (lost)
			strscpy(lost, "canary", 32);
		OPTIMIZER_HIDE_VAR(lost);
	}

	if (overrun) {
		char *bytes = kzalloc(8, GFP_KERNEL);

		if (!bytes)
			return -ENOMEM;
		OPTIMIZER_HIDE_VAR(bytes);
		READ_ONCE(bytes[8]);
		kfree(bytes);
	}
	return 0;
}
module_init(canary_init);

static void __exit canary_exit(void)
{
}
module_exit(canary_exit);

static void passes(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, 1 + 1, 2);
}

static void fails(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, 1 + 1, 3);
}

static struct kunit_case canary_cases[] = {
	KUNIT_CASE(passes),
	KUNIT_CASE(fails),
	{}
};

static struct kunit_suite canary_suite = {
	.name = "canary",
	.test_cases = canary_cases,
};
kunit_test_suite(canary_suite);

MODULE_DESCRIPTION("Faults for nvgsp's test harness to find");
MODULE_LICENSE("GPL");
