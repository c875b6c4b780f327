"""What FFmpeg, GStreamer and Chromium make of a recording. Pictures come as arrays of luma."""

import base64
import subprocess

import numpy as np

from tests.support.peers import program
from tests.support.waiting import PATIENCE

_PLAY = """async ([data, times, width, height]) => {
    const video = document.createElement("video");
    const happens = (name) => new Promise((resolve, reject) => {
        video.addEventListener(name, resolve, {once: true});
        video.onerror = () => reject(new Error(video.error.message));
    });
    video.muted = true;
    video.src = URL.createObjectURL(new Blob([Uint8Array.from(atob(data), (each) => each.charCodeAt(0))]));
    await happens("loadeddata");
    video.playbackRate = 16;
    await Promise.all([happens("ended"), video.play()]);
    const context = new OffscreenCanvas(width, height).getContext("2d"), pictures = [];
    for (const time of times) {
        const shown = new Promise((resolve) => {
            const check = (_, {mediaTime}) =>
                Math.abs(mediaTime - time) < 1 / 60 ? resolve() : video.requestVideoFrameCallback(check);
            video.requestVideoFrameCallback(check);
        });
        video.currentTime = time + 0.005;
        await Promise.all([happens("seeked"), shown]);
        context.drawImage(video, 0, 0, width, height);
        pictures.push([...context.getImageData(0, 0, width, height).data]);
    }
    return pictures;
}"""


def _lumas(i420, width, height):
    return np.frombuffer(i420, np.uint8).reshape(-1, height * 3 // 2, width)[:, :height]


def ffmpeg(path, width, height):
    """It must have no complaint."""
    command = [program("ffmpeg"), "-v", "warning", "-nostdin", "-i", path, "-fps_mode", "passthrough"]
    done = subprocess.run([*command, "-f", "rawvideo", "-"], capture_output=True, check=True, timeout=PATIENCE)
    assert not done.stderr
    return _lumas(done.stdout, width, height)


def gstreamer(path, width, height):
    demuxer = {".mp4": "qtdemux", ".mkv": "matroskademux"}[path.suffix]
    chain = f"{demuxer} ! h264parse ! avdec_h264 ! videoscale ! video/x-raw,width={width},height={height} ! fdsink"
    command = [program("gst-launch-1.0"), "-q", "filesrc", f"location={path}", "!", *chain.split()]
    return _lumas(subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE).stdout, width, height)


def chromium(page, path, width, height, indexes):
    """It plays the file to its end, and then seeks to these frames."""
    arguments = [base64.b64encode(path.read_bytes()).decode(), [index / 30 for index in indexes], width, height]
    rgb = np.array(page.evaluate(_PLAY, arguments)).reshape(-1, height, width, 4)[..., :3]
    return 16 + rgb @ [0.257, 0.504, 0.098]
