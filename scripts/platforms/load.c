/* Does what Python does with the native engine: loads the library, starts it, and runs samples through it.
 * usage: load LIBRARY COUNT. It reads settings.bin and samples.bin, and fills rows.bin in. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef _WIN32
#include <windows.h>
#define dlopen(name, flags) LoadLibraryA(name)
#define dlsym GetProcAddress
#else
#include <dlfcn.h>
#endif

static void *contents(const char *name, size_t *size) {
    FILE *file = fopen(name, "rb");
    if (!file || fseek(file, 0, SEEK_END)) exit(2);
    void *bytes = malloc(*size = (size_t)ftell(file));
    rewind(file);
    if (fread(bytes, 1, *size, file) != *size || fclose(file)) exit(2);
    return bytes;
}

int main(int argc, char **argv) {
    void *library = argc == 3 ? (void *)dlopen(argv[1], RTLD_NOW) : NULL;
    if (!library) return 3;
    int64_t (*block_size)(void) = (int64_t(*)(void))dlsym(library, "host_block_size");
    void (*init)(void *, void *) = (void (*)(void *, void *))dlsym(library, "host_init");
    int (*run)(void *, void *, void *, void *, int64_t) =
        (int (*)(void *, void *, void *, void *, int64_t))dlsym(library, "host_run");

    size_t size;
    void *settings = contents("settings.bin", &size), *samples = contents("samples.bin", &size);
    void *rows = contents("rows.bin", &size), *room = calloc(1, (size_t)block_size() + 64);
    void *block = (char *)room + -(uintptr_t)room % 64;
    init(block, settings);
    run(block, samples, NULL, rows, atol(argv[2]));
    FILE *file = fopen("rows.bin", "wb");
    return !file || fwrite(rows, 1, size, file) != size || fclose(file);
}
