// SPDX-License-Identifier: GPL-2.0
/* Runs a function in an on-stack work item, which the Rust kernel crate does not support. */

#include <linux/workqueue.h>

#include "parallel.h"

struct nvgsp_work {
	struct work_struct work;
	void (*fn)(void *data);
	void *data;
};

static void nvgsp_work_run(struct work_struct *work)
{
	struct nvgsp_work *item = container_of(work, struct nvgsp_work, work);

	item->fn(item->data);
}

/* Calls @aside in a worker and @here in this task, and waits for both to return. */
void nvgsp_parallel_join(void (*aside)(void *), void *aside_data,
			 void (*here)(void *), void *here_data)
{
	struct nvgsp_work item = { .fn = aside, .data = aside_data };

	INIT_WORK_ONSTACK(&item.work, nvgsp_work_run);
	queue_work(system_dfl_long_wq, &item.work);
	here(here_data);
	flush_work(&item.work);
	destroy_work_on_stack(&item.work);
}
