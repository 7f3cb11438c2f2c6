/* Print each breath as it happens, as `vdnet detect - --live` does, with onnxruntime alone.
 *
 *     breaths MODEL.onnx FS < samples.txt
 *
 * Give one sample a line, and "nan" for a lost one. It prints peak_s, reported_s and probability.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <onnxruntime_c_api.h>

#define FIRST_LOOK_S 3.0
#define LOOK_EVERY_S 0.5
#define HISTORY_S 300.0 /* The graph sees at least this much of the past. */
#define FORGET_S 16.0   /* Forgetting in the network's own stride keeps its grid in place. */
#define MIN_AGE_S 1.0   /* A younger peak has not shown its fall yet. */
#define MAX_AGE_S 3.0   /* An older one is too late to be feedback. */
#define MAX_SHIFT_S 1.5 /* How far a peak can move as more of the signal arrives. */

static const OrtApi *ort;
static OrtSession *session;
static OrtMemoryInfo *memory;
static double last_peak_s = -INFINITY;

static void fail(const char *message) {
    fprintf(stderr, "%s\n", message);
    exit(2);
}

static void check(OrtStatus *status) {
    if (status) fail(ort->GetErrorMessage(status));
}

/* Run the graph on the samples from start_s to now_s, and print the breaths that are due. */
static void look(float *samples, int64_t count, float fs, double start_s, double now_s) {
    const char *input_names[] = {"impedance", "fs"}, *output_names[] = {"peak_s", "probability"};
    const ONNXTensorElementDataType type = ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT;
    OrtValue *in[2], *out[2] = {NULL, NULL};
    check(ort->CreateTensorWithDataAsOrtValue(memory, samples, count * sizeof *samples, &count, 1,
                                              type, &in[0]));
    check(ort->CreateTensorWithDataAsOrtValue(memory, &fs, sizeof fs, NULL, 0, type, &in[1]));
    check(ort->Run(session, NULL, input_names, (const OrtValue *const *)in, 2, output_names, 2, out));

    OrtTensorTypeAndShapeInfo *shape;
    size_t n_peaks;
    float *peaks, *probability;
    check(ort->GetTensorTypeAndShape(out[0], &shape));
    check(ort->GetTensorShapeElementCount(shape, &n_peaks));
    check(ort->GetTensorMutableData(out[0], (void **)&peaks));
    check(ort->GetTensorMutableData(out[1], (void **)&probability));

    /* The last reported breath is the peak nearest to where it was. Only later peaks are new. */
    double known_s = last_peak_s, nearest_s = MAX_SHIFT_S;
    for (size_t i = 0; i < n_peaks; i++) {
        double distance_s = fabs(start_s + peaks[i] - last_peak_s);
        if (distance_s <= nearest_s) {
            nearest_s = distance_s;
            known_s = start_s + peaks[i];
        }
    }
    for (size_t i = 0; i < n_peaks; i++) {
        double peak_s = start_s + peaks[i], age_s = now_s - peak_s;
        if (peak_s > known_s && age_s >= MIN_AGE_S && age_s <= MAX_AGE_S) {
            printf("%.3f %.1f %.3f\n", peak_s, now_s, probability[i]);
            fflush(stdout);
            last_peak_s = peak_s;
        }
    }
    ort->ReleaseTensorTypeAndShapeInfo(shape);
    for (int i = 0; i < 2; i++) {
        ort->ReleaseValue(in[i]);
        ort->ReleaseValue(out[i]);
    }
}

int main(int argc, char **argv) {
    double fs = argc == 3 ? atof(argv[2]) : 0;
    if (!(fs >= 5 && fs <= 100000)) fail("Usage: breaths MODEL.onnx FS, with FS from 5 to 100000 Hz.");
    OrtEnv *env;
    OrtSessionOptions *options;
    if (!(ort = OrtGetApiBase()->GetApi(ORT_API_VERSION))) fail("onnxruntime is too old.");
    check(ort->CreateEnv(ORT_LOGGING_LEVEL_ERROR, "breaths", &env));
    check(ort->DisableTelemetryEvents(env));
    check(ort->CreateSessionOptions(&options));
    check(ort->SetIntraOpNumThreads(options, 1));
    check(ort->CreateSession(env, argv[1], options, &session));
    check(ort->CreateCpuMemoryInfo(OrtArenaAllocator, OrtMemTypeDefault, &memory));

    float *kept = malloc((size_t)((HISTORY_S + FORGET_S + 2) * fs) * sizeof *kept);
    if (!kept) fail("Out of memory.");
    int64_t n_kept = 0, n_forgotten = 0;
    double sample, level = NAN, now_s = FIRST_LOOK_S;
    while (scanf("%lf", &sample) == 1) {
        if (!isfinite(level)) level = sample;
        kept[n_kept++] = (float)(sample - level); /* A float would round a large offset badly. */
        if (n_forgotten + n_kept < ceil(now_s * fs - 1e-6)) continue;

        double forgotten_s = fmax(0, floor((now_s - HISTORY_S) / FORGET_S)) * FORGET_S;
        int64_t n_old = llrint(forgotten_s * fs) - n_forgotten;
        n_kept -= n_old;
        n_forgotten += n_old;
        memmove(kept, kept + n_old, n_kept * sizeof *kept);
        look(kept, n_kept, (float)fs, n_forgotten / fs, now_s);
        now_s += LOOK_EVERY_S;
    }
    if (!feof(stdin)) fail("A line is not a number.");
    free(kept);
    ort->ReleaseMemoryInfo(memory);
    ort->ReleaseSession(session);
    ort->ReleaseSessionOptions(options);
    ort->ReleaseEnv(env);
    return 0;
}
