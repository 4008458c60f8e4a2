#ifndef FLEXTX_EXPORT_H
#define FLEXTX_EXPORT_H

#define FLEXTX_API __attribute__((visibility("default")))

#endif
