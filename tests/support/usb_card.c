/* An imitation USB sound card and its mixer, as an ALSA plugin. usb_card.py describes it. */
#define PIC
#include <alsa/asoundlib.h>
#include <alsa/control_external.h>
#include <alsa/pcm_external.h>
#include <math.h>
#include <stdint.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/timerfd.h>

enum { OUT, IN, TAPE = 1 << 18, WRAP = 1 << 23, STRIDE = 4099 };

/* What outputs 1 and 2 were given, by the converter's count. */
typedef struct { int64_t frame; float samples[2]; } sent;

/* The card's file, which the test changes while the card runs. `Settings` in usb_card.py. */
typedef struct {
    double epoch, speed[2], switched_at, switched_speed, open_s, delay;
    int32_t is_unplugged, is_loop, output_hangs, gain, has_agc;
    uint32_t formats[8], rates[8], counts[2][8]; /* each list ends at its first 0 */
} settings;

typedef struct {
    snd_pcm_ioplug_t io;
    volatile settings *set;
    sent *tape;
    int side, lock, is_running;
    int64_t first, made; /* the converter's count at the start, and the frames since */
} card_stream;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC_RAW, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static double count_at(card_stream *s, double t) {
    volatile settings *set = s->set;
    double since = fmax(t - set->switched_at, 0);
    return s->io.rate * ((t - since - set->epoch) * set->speed[s->side] + since * set->switched_speed);
}

static int64_t position(card_stream *s) {
    if (!s->is_running || (s->side == OUT && s->set->output_hangs)) return s->made;
    return (int64_t)count_at(s, now()) - s->first;
}

static int64_t ready(card_stream *s, int64_t at) {
    return at - (int64_t)s->io.appl_ptr + (s->side == OUT ? s->io.buffer_size : 0);
}

static double played(card_stream *s, int64_t frame, int output) {
    sent *found = s->tape + (frame & (TAPE - 1));
    return found->frame == frame ? found->samples[output] : 0;
}

static double wired(card_stream *s, int64_t frame, int output) {
    double at = (frame - s->set->delay) * (s->set->speed[OUT] / s->set->speed[IN]), part = at - floor(at);
    return played(s, floor(at), output) * (1 - part) + played(s, floor(at) + 1, output) * part;
}

static double bird(card_stream *s, int64_t frame) {
    double t = (double)(frame % s->io.rate) / s->io.rate;
    return 0.1 * sin(2 * M_PI * (t < 0.5 ? 2000 : 3000) * t) * (fmod(t, 0.5) < 0.06) + 3e-4 * (drand48() - 0.5);
}

static double input(card_stream *s, int64_t frame, unsigned k) {
    int64_t wrap = s->io.format == SND_PCM_FORMAT_S16_LE ? 1 << 15 : WRAP;
    if (s->set->is_loop && k == 3) return bird(s, frame) + wired(s, frame, 0);
    if (s->set->is_loop && (k == 1 || k == 2)) return wired(s, frame, k - 1);
    return (double)((frame + STRIDE * k) % wrap) / wrap;
}

static char *place(const snd_pcm_channel_area_t *area, int64_t frame) {
    return (char *)area->addr + (area->first + frame * area->step) / 8;
}

static void put(card_stream *s, char *at, float value) {
    int width = snd_pcm_format_physical_width(s->io.format) / 8;
    int32_t whole = lrint(value * 2147483648.0);
    memcpy(at, s->io.format == SND_PCM_FORMAT_FLOAT_LE ? (char *)&value : (char *)&whole + 4 - width, width);
}

static float get(card_stream *s, char *at) {
    int width = snd_pcm_format_physical_width(s->io.format) / 8;
    int32_t whole = 0;
    if (s->io.format == SND_PCM_FORMAT_FLOAT_LE) return *(float *)at;
    memcpy((char *)&whole + 4 - width, at, width);
    return whole / 2147483648.0;
}

static int start(snd_pcm_ioplug_t *io) {
    card_stream *s = io->private_data;
    s->first = count_at(s, now());
    s->is_running = 1;
    return 0;
}

static int stop(snd_pcm_ioplug_t *io) {
    card_stream *s = io->private_data;
    s->is_running = s->made = 0;
    return 0;
}

static snd_pcm_sframes_t pointer(snd_pcm_ioplug_t *io) {
    card_stream *s = io->private_data;
    int64_t at = position(s);
    if (s->is_running && ready(s, at) >= (int64_t)io->buffer_size) return -EPIPE;
    const snd_pcm_channel_area_t *areas = snd_pcm_ioplug_mmap_areas(io);
    for (int64_t n = s->made; s->side == IN && n < at; n++)
        for (unsigned k = 0; k < io->channels; k++)
            put(s, place(areas + k, n % io->buffer_size), input(s, s->first + n, k));
    return s->made = at;
}

static snd_pcm_sframes_t transfer(snd_pcm_ioplug_t *io, const snd_pcm_channel_area_t *areas,
                                  snd_pcm_uframes_t offset, snd_pcm_uframes_t frames) {
    card_stream *s = io->private_data;
    for (int64_t n = 0; s->side == OUT && s->is_running && n < (int64_t)frames; n++) {
        int64_t frame = s->first + io->appl_ptr + n;
        for (unsigned k = 0; k < 2; k++)
            s->tape[frame % TAPE].samples[k] = k < io->channels ? get(s, place(areas + k, offset + n)) : 0;
        s->tape[frame % TAPE].frame = frame;
    }
    return frames;
}

static int descriptors(snd_pcm_ioplug_t *io, struct pollfd *polled, unsigned room) {
    card_stream *s = io->private_data;
    int64_t at = position(s), period = io->period_size;
    double wait_s = 1e-9;
    if (s->is_running && ready(s, at) < period && !s->set->is_unplugged) {
        double speed = now() < s->set->switched_at ? s->set->speed[s->side] : s->set->switched_speed;
        wait_s = (period - at % period) / (io->rate * speed);
    }
    struct itimerspec due = {{0, 0}, {wait_s, fmod(wait_s, 1) * 1e9 + 1}};
    timerfd_settime(io->poll_fd, 0, &due, NULL);
    *polled = (struct pollfd){io->poll_fd, POLLIN, 0};
    return 1;
}

static int revents(snd_pcm_ioplug_t *io, struct pollfd *polled, unsigned count, unsigned short *events) {
    card_stream *s = io->private_data;
    int is_ready = ready(s, position(s)) >= (int64_t)io->period_size;
    *events = s->set->is_unplugged ? POLLERR : !is_ready ? 0 : s->side == IN ? POLLIN : POLLOUT;
    return 0;
}

static int delay(snd_pcm_ioplug_t *io, snd_pcm_sframes_t *frames) {
    card_stream *s = io->private_data;
    int64_t at = position(s);
    if (s->is_running && ready(s, at) >= (int64_t)io->buffer_size) return -EPIPE;
    *frames = (at - (int64_t)io->appl_ptr) * (s->side == IN ? 1 : -1);
    return 0;
}

static int shut(snd_pcm_ioplug_t *io) {
    card_stream *s = io->private_data;
    close(io->poll_fd);
    close(s->lock);
    munmap((void *)s->set, sizeof(settings));
    munmap(s->tape, TAPE * sizeof(sent));
    free(s);
    return 0;
}

static const snd_pcm_ioplug_callback_t stream_calls = {
    .start = start, .stop = stop, .prepare = stop, .pointer = pointer, .transfer = transfer,
    .poll_descriptors = descriptors, .poll_revents = revents, .delay = delay, .close = shut,
};

static int open_file(snd_config_t *conf, const char *ending) {
    snd_config_t *node;
    const char *stem;
    char path[4096];
    snd_config_search(conf, "stem", &node);
    snd_config_get_string(node, &stem);
    snprintf(path, sizeof path, "%s.%s", stem, ending);
    return open(path, O_CREAT | O_RDWR | O_CLOEXEC, 0600);
}

static void *map_file(snd_config_t *conf, const char *ending, size_t size) {
    int fd = open_file(conf, ending);
    void *memory = ftruncate(fd, size) ? NULL : mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    close(fd);
    return memory;
}

static settings *read_settings(snd_config_t *conf) { return map_file(conf, "settings", sizeof(settings)); }

static void offer(card_stream *s, int parameter, volatile uint32_t *values) {
    unsigned count = 0;
    while (values[count]) count++;
    snd_pcm_ioplug_set_param_list(&s->io, parameter, count, (unsigned *)values);
}

SND_PCM_PLUGIN_DEFINE_FUNC(usbcard) {
    static const unsigned access[] = {SND_PCM_ACCESS_MMAP_INTERLEAVED, SND_PCM_ACCESS_RW_INTERLEAVED};
    settings *set = read_settings(conf);
    int side = stream == SND_PCM_STREAM_CAPTURE, lock = open_file(conf, side ? "input" : "output");
    if (set->is_unplugged || flock(lock, LOCK_EX | LOCK_NB)) {
        close(lock);
        return set->is_unplugged ? -ENODEV : -EBUSY;
    }
    usleep(set->open_s * 1e6);
    card_stream *s = calloc(1, sizeof *s);
    *s = (card_stream){.set = set, .side = side, .lock = lock};
    s->tape = map_file(conf, "tape", TAPE * sizeof(sent));
    s->io = (snd_pcm_ioplug_t){
        .version = SND_PCM_IOPLUG_VERSION, .name = "imitation", .flags = SND_PCM_IOPLUG_FLAG_BOUNDARY_WA,
        .poll_fd = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC), .poll_events = POLLIN, .mmap_rw = 1,
        .callback = &stream_calls, .private_data = s,
    };
    int error = snd_pcm_ioplug_create(&s->io, name, stream, mode);
    if (error < 0) return error;
    snd_pcm_ioplug_set_param_list(&s->io, SND_PCM_IOPLUG_HW_ACCESS, 2, access);
    offer(s, SND_PCM_IOPLUG_HW_FORMAT, set->formats);
    offer(s, SND_PCM_IOPLUG_HW_CHANNELS, set->counts[side]);
    offer(s, SND_PCM_IOPLUG_HW_RATE, set->rates);
    snd_pcm_ioplug_set_param_minmax(&s->io, SND_PCM_IOPLUG_HW_PERIOD_BYTES, 64, 1 << 20);
    snd_pcm_ioplug_set_param_minmax(&s->io, SND_PCM_IOPLUG_HW_BUFFER_BYTES, 128, 1 << 22);
    snd_pcm_ioplug_set_param_minmax(&s->io, SND_PCM_IOPLUG_HW_PERIODS, 2, 1024);
    *pcmp = s->io.pcm;
    return 0;
}
SND_PCM_PLUGIN_SYMBOL(usbcard);

/* The mixer */

enum { GAIN, AGC, VOLUME, METER, CONTROLS };
static const char *names[] = {"Mic Capture Volume", "Auto Gain Control", "PCM Playback Volume", "Level Meter"};

static int count_controls(snd_ctl_ext_t *ext) { return CONTROLS; }

static int list_control(snd_ctl_ext_t *ext, unsigned offset, snd_ctl_elem_id_t *id) {
    snd_ctl_elem_id_set_interface(id, SND_CTL_ELEM_IFACE_MIXER);
    snd_ctl_elem_id_set_name(id, names[offset]);
    return 0;
}

static snd_ctl_ext_key_t find_control(snd_ctl_ext_t *ext, const snd_ctl_elem_id_t *id) {
    for (int key = 0; key < CONTROLS; key++)
        if (!strcmp(names[key], snd_ctl_elem_id_get_name(id))) return key;
    return SND_CTL_EXT_KEY_NOT_FOUND;
}

static int describe(snd_ctl_ext_t *ext, snd_ctl_ext_key_t key, int *type, unsigned *access, unsigned *count) {
    *type = key == AGC ? SND_CTL_ELEM_TYPE_BOOLEAN : SND_CTL_ELEM_TYPE_INTEGER;
    *access = key == METER ? SND_CTL_EXT_ACCESS_READ : SND_CTL_EXT_ACCESS_READWRITE;
    *access |= key == GAIN ? SND_CTL_EXT_ACCESS_TLV_READ : 0;
    *count = key == GAIN ? 2 : 1;
    return 0;
}

static int bounds(snd_ctl_ext_t *ext, snd_ctl_ext_key_t key, long *least, long *most, long *step) {
    *least = *step = 0;
    *most = 30;
    return 0;
}

static int read_control(snd_ctl_ext_t *ext, snd_ctl_ext_key_t key, long *values) {
    volatile settings *set = ext->private_data;
    values[0] = key == GAIN ? set->gain : key == AGC ? set->has_agc : key == VOLUME ? 20 : rand() % 30;
    values[1] = 0;
    return set->is_unplugged ? -ENODEV : 0;
}

static const snd_ctl_ext_callback_t mixer_calls = {
    .elem_count = count_controls, .elem_list = list_control, .find_elem = find_control,
    .get_attribute = describe, .get_integer_info = bounds, .read_integer = read_control,
};

SND_CTL_PLUGIN_DEFINE_FUNC(usbcard) {
    static const unsigned decibels[] = {SND_CTL_TLVT_DB_SCALE, 8, -600, 150}; /* from -6 dB, in steps of 1.5 */
    snd_ctl_ext_t *ext = calloc(1, sizeof *ext);
    *ext = (snd_ctl_ext_t){
        .version = SND_CTL_EXT_VERSION, .card_idx = -1, .poll_fd = -1, .callback = &mixer_calls,
        .private_data = read_settings(conf), .tlv.p = decibels,
    };
    int error = snd_ctl_ext_create(ext, name, mode);
    *handlep = ext->handle;
    return error;
}
SND_CTL_PLUGIN_SYMBOL(usbcard);
