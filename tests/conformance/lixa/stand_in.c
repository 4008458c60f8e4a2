/* Stands in for LIXA's client library. Like that, it defines the TX calls, loads a module for each resource,
 * numbers the resources from 0, gives all of them the same XID, and unloads the modules in tx_close. It has
 * no log. The variables SWITCH_FILE_0, OPEN_INFO_0 and so on are its configuration. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tx.h>
#include <unistd.h>
#include <xa.h>

enum { most_resources = 3 };

static void* modules[most_resources];
static struct xa_switch_t* switches[most_resources];
static int count;
static XID xid = {.formatID = 0x4c495841, .gtrid_length = 16, .bqual_length = 16};

static char* setting(const char* name, int rmid) {
  char variable[32];
  snprintf(variable, sizeof variable, "%s_%d", name, rmid);
  return getenv(variable);
}

int tx_open(void) {
  puts("the stand-in opens");
  for (count = 0; count < most_resources && setting("SWITCH_FILE", count) != NULL; ++count) {
    modules[count] = dlopen(setting("SWITCH_FILE", count), RTLD_LAZY | RTLD_LOCAL);
    void* const symbol = modules[count] != NULL ? dlsym(modules[count], "lixa_get_xa_switch") : NULL;
    if (symbol == NULL) return TX_FAIL;
    struct xa_switch_t* (*get_switch)(void) = NULL;
    memcpy((void*)&get_switch, (const void*)&symbol, sizeof symbol);
    switches[count] = get_switch();
    if (switches[count]->xa_open_entry(setting("OPEN_INFO", count), count, TMNOFLAGS) != XA_OK)
      return TX_ERROR;
  }
  return TX_OK;
}

int tx_begin(void) {
  static int number;
  snprintf(xid.data, sizeof xid.data, "%d.%d", (int)getpid(), ++number);
  for (int rmid = 0; rmid < count; ++rmid) {
    if (switches[rmid]->xa_start_entry(&xid, rmid, TMNOFLAGS) != XA_OK) return TX_ERROR;
  }
  return TX_OK;
}

int tx_commit(void) {
  int all_agree = 1;
  for (int rmid = 0; rmid < count; ++rmid)
    all_agree &= switches[rmid]->xa_end_entry(&xid, rmid, TMSUCCESS) == XA_OK;
  for (int rmid = 0; all_agree && rmid < count; ++rmid)
    all_agree = switches[rmid]->xa_prepare_entry(&xid, rmid, TMNOFLAGS) == XA_OK;
  int result = all_agree ? TX_OK : TX_ROLLBACK;
  for (int rmid = 0; rmid < count; ++rmid) {
    if (!all_agree) switches[rmid]->xa_rollback_entry(&xid, rmid, TMNOFLAGS);
    if (all_agree && switches[rmid]->xa_commit_entry(&xid, rmid, TMNOFLAGS) != XA_OK) result = TX_HAZARD;
  }
  return result;
}

int tx_close(void) {
  int result = TX_OK;
  for (int rmid = 0; rmid < count; ++rmid) {
    if (switches[rmid]->xa_close_entry("", rmid, TMNOFLAGS) != XA_OK) result = TX_ERROR;
    dlclose(modules[rmid]);
  }
  return result;
}
