/* Hands one of flextx's switches to LIXA, which loads the file that a resource's switch_file names and calls
 * this function. It is the gateway, unless you compile with an option such as
 * -DSWITCH=flextx_postgres_switch. See docs/standard.md. */
#include <flextx/flextx.h>

#ifndef SWITCH
#define SWITCH flextx_gateway_switch
#endif

FLEXTX_API struct xa_switch_t* lixa_get_xa_switch(void) { return &SWITCH; }
