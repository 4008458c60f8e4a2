/* A resource manager that holds no data. If DEMO_BLOW_FUSE is set, it kills its process in phase two. */
#include <signal.h>
#include <stdlib.h>
#include <xa.h>

static int open_or_close(char* info, int rmid, long flags) {
  (void)info, (void)rmid, (void)flags;
  return XA_OK;
}

static int agree(XID* xid, int rmid, long flags) {
  (void)xid, (void)rmid, (void)flags;
  return XA_OK;
}

static int commit(XID* xid, int rmid, long flags) {
  if (getenv("DEMO_BLOW_FUSE")) raise(SIGKILL);
  return agree(xid, rmid, flags);
}

static int recover(XID* xids, long count, int rmid, long flags) {
  (void)xids, (void)count, (void)rmid, (void)flags;
  return 0;
}

struct xa_switch_t fuse_switch = {
    .name = "fuse",
    .xa_open_entry = open_or_close,
    .xa_close_entry = open_or_close,
    .xa_start_entry = agree,
    .xa_end_entry = agree,
    .xa_rollback_entry = agree,
    .xa_prepare_entry = agree,
    .xa_commit_entry = commit,
    .xa_recover_entry = recover,
    .xa_forget_entry = agree,
};
